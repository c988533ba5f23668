"""Time, memory and trace of whole designs under the oracle bound, compilation included.

Each runs alone in a fresh process with the compilation cache off. "Literal" is the paper's
selection as written, 8·L·c·S² flops a step, at the rate of NumPy's complex128 product measured
just before. Without OEDIPUS_DATA the problems are generated at the same sizes. Finished cases
are kept in --out, so a rerun resumes.
"""

import argparse
import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from _shared import problem, report, timed_command

from oedipus_jax import Scan, criterion_value, estimate_cost, evaluate
from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import demo_scan, save_scan
from oedipus_jax.operators import golden_angles
from oedipus_jax.search.baselines import uniform

SIZES = {
    "points-mid": ((96, 80), 4),
    "lines-mid": ((128, 56), 4),
    "points-paper": ((160, 128), 5),
    "points-paper-single": ((160, 128), 1),
    "lines-paper": ((256, 160), 12),
    "points-256": ((256, 256), 8),
    "radial": ((128, 128), 4),
}
ORACLE = "--criterion oracle --sparsity 0.15"
CASES = {
    "mid-sbs": ("points-mid", f"-R 4 -R 6 -R 8 --method sbs {ORACLE}"),
    "mid-auto": ("points-mid", f"-R 8 {ORACLE}"),
    "mid-8-exemplars": ("points-mid", f"-R 8 {ORACLE}"),
    **{f"paper-sbs-{r}": ("points-paper", f"-R {r} --method sbs {ORACLE}") for r in (2, 8)},
    **{f"paper-auto-{r}": ("points-paper", f"-R {r} {ORACLE}") for r in (2, 4, 8)},
    "single-auto": ("points-paper-single", f"-R 3 {ORACLE}"),
    **{f"lines-mid-{r}": ("lines-mid", f"-R {r} --mode lines {ORACLE}") for r in (2, 3, 4)},
    "lines-paper": ("lines-paper", f"-R 4 --mode lines {ORACLE}"),
    "oracle-256": ("points-256", f"-R 8 {ORACLE}"),
    "radial": ("radial", f"-R 4 --trajectory radial:256 {ORACLE}"),
}


def matmul_rate() -> float:
    matrix, seconds = np.random.default_rng(0).normal(size=(2048, 2048)) * (1 + 1j), []
    for _ in range(3):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return 8 * 2048**3 / min(seconds)


def reference_trace(name: str, mode: str, rate: float) -> float | None:
    path = Path(os.environ.get("OEDIPUS_DATA", "")) / "problems" / "reference.json"
    traces = json.loads(path.read_text()).get(name, {}).get(mode, {}) if path.is_file() else {}
    return traces.get(f"{rate:g}", {}).get("trace")


def compare_spokes(scan: Scan, mask: Path) -> dict[str, float]:
    """The bounds of the two usual patterns, and the NRMSE of all three on the exemplar."""
    evaluation = evaluate(scan, [mask], penalties=["wavelet"], tune=False)
    figures = {f"NRMSE {score.pattern}": score.nrmse for score in evaluation.scores}
    golden = np.rint(np.asarray(golden_angles(64)) / np.pi * 256) % 256
    for name, spokes in {"uniform": np.arange(0, 256, 4), "golden-angle": golden}.items():
        chosen = np.isin(np.arange(256), spokes)
        figures[f"trace {name}"] = criterion_value(
            scan, chosen, trajectory="radial:256", sparsity=0.15, precision="single"
        )
    return figures


def run_case(case: str, folder: Path) -> list[dict[str, Any]]:
    name, flags = CASES[case]
    scan, copies = problem(name, *SIZES[name]), 8 if case == "mid-8-exemplars" else 1
    # Further exemplars are the demo's head in other poses, under the same maps.
    others = [Scan(demo_scan(scan.shape, 1, seed).image, scan.maps) for seed in range(1, copies)]
    inputs = [folder / f"scan{index}.npz" for index in range(copies)]
    for path, exemplar in zip(inputs, [scan, *others], strict=True):
        save_scan(exemplar, path, overwrite=True)
    rate = matmul_rate()
    seconds, usage = timed_command(inputs, flags, folder)
    mode, rows = "lines" if "--mode lines" in flags else "points", []
    record = json.loads((folder / "design.json").read_text())
    rates = [entry["acceleration"] for entry in record["designs"]]
    estimate = estimate_cost(inputs, rates, **record["settings"])
    for entry in record["designs"]:
        row = {"case": case, "R": entry["acceleration"], "seconds": round(seconds)}
        row |= {"CPU seconds": round(usage.ru_utime + usage.ru_stime), "GB": usage.ru_maxrss / 1e6}
        row |= {"estimated s": round(estimate.seconds), "estimated GB": estimate.bytes / 1e9}
        row |= {"GFLOP/s": round(rate / 1e9), "trace": entry["trace"]}
        if ORACLE in flags and copies == 1 and name != "radial":
            pixels, size = scan.image.size, round(0.15 * scan.image.size)
            steps = scan.shape[1] if mode == "lines" else pixels
            literal = 8 * pixels * scan.coils * size**2 * (steps - entry["count"]) / rate
            row["x literal"] = round(literal / seconds)
            if exact := reference_trace(name, mode, entry["acceleration"]):
                row["/ exact"] = entry["trace"] / exact
        if case == "lines-paper":
            lines = make_candidates(scan.shape, "lines")
            even = lines.to_mask(uniform(lines, entry["count"]))
            row["/ equispaced"] = entry["trace"] / criterion_value(
                scan, even, mode="lines", criterion="oracle"
            )
        if case == "radial":
            row |= compare_spokes(scan, folder / entry["mask"])
        if entry["lower_bound"]:
            row["/ certificate"] = entry["trace"] / entry["lower_bound"]
        rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    rows = []
    for case in options.cases:
        saved = options.out / case / "rows.json"
        if not saved.exists():
            saved.write_text(json.dumps(run_case(case, saved.parent)))
        rows += json.loads(saved.read_text())
    report(options.out / "design_speed.json", rows)


if __name__ == "__main__":
    main()

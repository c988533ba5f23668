"""The default design from one exemplar against variable density tuned on it, on other people.

Both patterns have the same count and calibration centre, and the exponent and each pattern's
lambda are tuned on the exemplar alone. Finished cases are kept in --out, so a rerun resumes.
Without OEDIPUS_DATA the "people" are posed copies of the demo's head, which shows only that
the script runs.
"""

import argparse
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _shared import bart, has_bart, report

import oedipus_jax as oedipus
from oedipus_jax import LoadOptions, Scan
from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import crop_scan, demo_scan, simulate_scan
from oedipus_jax.operators import fft2c
from oedipus_jax.search.baselines import EXPONENTS, poisson_disc

RATES = {"points": (3, 4, 6, 8), "lines": (2, 3, 4)}
CENTRES = {"points": 12, "lines": 8}
GROUPS = ("one-channel", "one-channel-256", "same-array", "other-array", "refined")
DATA = Path(os.environ.get("OEDIPUS_DATA", "missing")) / "data"
Row = dict[str, Any]


class Case(NamedTuple):
    train: Scan
    tests: list[Scan]
    changes: dict[str, Any]


def people(shape: tuple[int, int]) -> list[Scan]:
    if not DATA.is_dir():
        return [demo_scan(shape, 1, seed) for seed in range(5)]
    return [crop_scan(scan, shape) for scan in oedipus.load_scans(DATA / "brain-t2-5people")]


def arrays(shape: tuple[int, int]) -> list[Scan]:
    if not DATA.is_dir():
        return [demo_scan(shape, 4, seed) for seed in (0, 1)]
    files = ["brain-t1-7coil/brain_slice.npz", "brain-mprage-4coil/MPRAGE_multi_channel.mat"]
    return oedipus.load_scans([DATA / name for name in files], LoadOptions(matrix=shape, coils=4))


def cases(group: str) -> Iterator[Case]:
    if group == "other-array":
        scans = arrays((96, 80))
    elif group == "same-array":  # Semi-synthetic: real images, another scan's maps, added noise.
        maps = arrays((96, 80))[0].maps
        scans = [
            simulate_scan(scan.image, maps=maps, noise=0.01, phase=False, seed=seed)
            for seed, scan in enumerate(people((96, 80)))
        ]
    else:
        scans = people((256, 256) if group == "one-channel-256" else (112, 96))
    once = group in ("one-channel-256", "refined")
    for centred, index, mode in itertools.product((False, True), range(len(scans)), RATES):
        if once and (centred or index):
            continue
        changes = {
            "mode": mode,
            "calib": CENTRES[mode] * centred,
            "refine": 8 * (group == "refined"),
        }
        yield Case(scans[index], scans[:index] + scans[index + 1 :], changes)


def run_case(case: Case, folder: Path) -> list[Row]:
    design = oedipus.design(case.train, RATES[case.changes["mode"]], **case.changes)
    design.save(folder, overwrite=True)
    scores = oedipus.evaluate(
        case.tests, design, training=case.train, baselines=["variable-density"]
    ).scores
    rivals = {(s.scan, s.count, s.penalty): s for s in scores if s.baseline}
    by_count = {pattern.count: pattern for pattern in design.patterns}
    return [
        {
            **case.changes,
            "R": by_count[score.count].acceleration,
            "from_bound": by_count[score.count].tempering is not None,
            "penalty": score.penalty,
            "nrmse": score.nrmse,
            "rival_nrmse": rivals[score.scan, score.count, score.penalty].nrmse,
            "rival": rivals[score.scan, score.count, score.penalty].detail,
        }
        for score in scores
        if not score.baseline
    ]


def summarise(label: Row, rows: list[Row]) -> Row:
    gains = np.array([100 * (1 - row["nrmse"] / row["rival_nrmse"]) for row in rows])
    penalties = np.array([row["penalty"] for row in rows])
    return label | {
        "cases": len(rows),
        "mean gain %": f"{gains.mean():.1f}",
        "wavelet": f"{gains[penalties == 'wavelet'].mean():.1f}",
        "TV": f"{gains[penalties == 'tv'].mean():.1f}",
        "worst": f"{gains.min():.1f}",
        "over 2% worse": int(np.sum(gains < -2)),
        "bound's own": f"{np.mean([row['from_bound'] for row in rows]):.0%}",
    }


def summary(group: str, rows: list[Row]) -> Iterator[Row]:
    for mode, rates in RATES.items():
        for rate in rates:
            if own := [row for row in rows if (row["mode"], row["R"]) == (mode, rate)]:
                yield summarise({"test": group, "pattern": f"{mode} R={rate}"}, own)
    for name, centred in (("no centre", False), ("with centre", True)):
        if 0 < len(own := [row for row in rows if bool(row["calib"]) == centred]) < len(rows):
            yield summarise({"test": group, "pattern": name}, own)
    yield summarise({"test": group, "pattern": "all"}, rows)


def pics_error(scan: Scan, mask: np.ndarray, lam: float) -> float:
    maps = np.ones((1, *scan.shape)) if scan.maps is None else scan.maps
    kspace = np.asarray(fft2c(scan.image))[None] if scan.kspace is None else scan.kspace
    peak = np.abs(scan.image).max()
    inputs = (array.transpose(1, 2, 0)[:, :, None] for array in (kspace * mask / peak, maps))
    image, _ = bart(f"pics -e -w 1 -l1 -r {lam} -i 150", *inputs)
    return float(np.linalg.norm(image * peak - scan.image) / np.linalg.norm(scan.image))


def confirm_with_bart(group: str, out: Path) -> Iterator[Row]:
    """The first exemplar's masks under `bart pics`, with exponent and lambda tuned again for it."""
    for index, (case, rate) in enumerate(zip(cases(group), (6, 3), strict=False)):
        ours = np.load(out / f"{group}-{index}" / f"mask_R{rate}.npy")
        candidates = make_candidates(ours.shape, case.changes["mode"])
        rivals = [
            np.asarray(candidates.to_mask(poisson_disc(candidates, candidates.budget(rate), power)))
            for power in EXPONENTS
        ]
        errors = []
        for masks in ([ours], rivals):
            options = itertools.product(masks, (0.0005, 0.002, 0.008))
            mask, lam = min(options, key=lambda option: pics_error(case.train, *option))
            errors.append(np.array([pics_error(scan, mask, lam) for scan in case.tests]))
        gains = 100 * (1 - errors[0] / errors[1])
        pattern = f"{case.changes['mode']} R={rate}"
        yield {
            "test": group,
            "pattern": pattern,
            "mean gain %": f"{gains.mean():.1f}",
            "worst": f"{gains.min():.1f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--bart", action="store_true", help="also reconstruct some with bart pics")
    options = parser.parse_args()
    table: list[Row] = []
    for group in options.groups:
        rows: list[Row] = []
        for index, case in enumerate(cases(group)):
            saved = options.out / f"{group}-{index}" / "rows.json"
            if not saved.exists():
                saved.write_text(json.dumps(run_case(case, saved.parent)))
            rows += json.loads(saved.read_text())
        table += summary(group, rows)
    report(options.out / "generalisation.json", table)
    if options.bart and has_bart():
        checked = [row for group in options.groups for row in confirm_with_bart(group, options.out)]
        report(options.out / "bart.json", checked)


if __name__ == "__main__":
    main()

"""Time to the same NRMSE beside BART's `pics` and SigPy, on a simulated scan and on real ones.

All solve wavelet ℓ1 SENSE in single precision. Each gets its best λ from a grid, and then the
fewest iterations that reach a goal 2% above the worst of their best errors. Wavelets on a fixed
grid and shift-invariant ones are separate contests, since shifts change the problem for the better.
The constants of `invariant-wavelet` were chosen on other scans than these.
"""

import importlib.util
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _shared import bart, has_bart, output_folder, report

from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import Scan, demo_scan, load_scans
from oedipus_jax.operators import cartesian_encoding, fft2c
from oedipus_jax.recon import default_lam, nrmse, reconstruct
from oedipus_jax.search.baselines import poisson_disc

# (λ, iterations) to the image, and the solver's own time if it reports one.
Solver = Callable[[float, int], tuple[np.ndarray, float | None]]
LAM_FACTORS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
ITERATIONS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60)
LONG_RUNS = (15, 30, 60)  # With random shifts the last iteration need not be the best.
SHIFTS = ("invariant-wavelet", "BART pics")
FIXED_GRID = ("wavelet", "BART pics -n", "SigPy")


def cases() -> Iterator[tuple[str, Scan, str, int]]:
    """Name, scan, mode and R. The real scans need OEDIPUS_DATA."""
    yield "simulated", demo_scan((256, 256), 8), "points", 6
    data = Path(os.environ.get("OEDIPUS_DATA", "")) / "data"
    if not data.is_dir():
        return
    for name, file in (
        ("T1", "brain-t1-7coil/brain_slice.npz"),
        ("MPRAGE", "brain-mprage-4coil/MPRAGE_multi_channel.mat"),
    ):
        scan = load_scans(data / file)[0]
        yield name, scan, "points", 6
        yield name, scan, "lines", 3
    for name, file, key in (
        ("T2", "brain-t2-5people/person5.npz", "image"),
        ("heart", "cine-3people/person3.npz", "series"),
        ("rat", "echoes-2rats/rat2.npz", "series"),
    ):
        with np.load(data / file) as arrays:
            yield name, Scan(arrays[key][1]), "points", 4


def solvers(samples: np.ndarray, maps: np.ndarray, mask: np.ndarray) -> dict[str, Solver]:
    """BART and SigPy halve the data term, so they take half of our λ."""
    encoding = cartesian_encoding(maps)

    def ours(penalty: str) -> Solver:
        def solve(lam: float, iterations: int) -> tuple[np.ndarray, None]:
            result = reconstruct(
                encoding, samples, mask, penalty=penalty, lam=lam, iterations=iterations
            )
            return np.asarray(result.image), None

        return solve

    def pics(options: str) -> Solver:
        def solve(lam: float, iterations: int) -> tuple[np.ndarray, float]:
            arrays = (np.moveaxis(array, 0, -1)[:, :, None] for array in (samples, maps))
            image, log = bart(f"pics -w 1 -l1 -r {lam / 2} -i {iterations} {options}", *arrays)
            return image, float(re.findall(r"Total Time: ([\d.]+)", log)[0])

        return solve

    def sigpy(lam: float, iterations: int) -> tuple[np.ndarray, None]:
        from sigpy.mri.app import L1WaveletRecon

        # A step of 1 suits normalised maps, and spares SigPy its power iteration.
        options = {"max_iter": iterations, "alpha": 1.0, "show_pbar": False}
        return L1WaveletRecon(samples, maps, lam / 2, **options).run(), None

    found: dict[str, Solver] = {name: ours(name) for name in ("wavelet", "invariant-wavelet")}
    if has_bart():
        found |= {"BART pics -n": pics("-n"), "BART pics": pics("")}
    if importlib.util.find_spec("sigpy"):
        found["SigPy"] = sigpy
    return found


def seconds(solve: Solver, lam: float, iterations: int) -> tuple[float, float]:
    """The time of the whole call, and that without starting a process or writing its files."""
    start = time.perf_counter()
    _, own = solve(lam, iterations)
    whole = time.perf_counter() - start
    return whole, own or whole


def contest(methods: dict[str, Solver], base: float, truth: np.ndarray) -> Iterator[dict[str, Any]]:
    def error(solve: Solver, lam: float, iterations: int) -> float:
        return float(nrmse(solve(lam, iterations)[0], truth))

    start_up, errors = {}, {}
    for name, solve in methods.items():
        jax.clear_caches()
        start_up[name] = max(0.0, seconds(solve, base, 1)[0] - seconds(solve, base, 1)[1])
        errors[name] = {f: min(error(solve, base * f, n) for n in LONG_RUNS) for f in LAM_FACTORS}
    goal = 1.02 * max(min(own.values()) for own in errors.values())
    runs = {}
    for name, solve in methods.items():
        factor = min(LAM_FACTORS, key=errors[name].__getitem__)
        runs[name] = factor, next(n for n in ITERATIONS if error(solve, base * factor, n) <= goal)
    # In turns, so that a busy machine slows all alike.
    times = [
        {name: seconds(methods[name], base * f, n)[1] for name, (f, n) in runs.items()}
        for _ in range(9)
    ]
    for name, (factor, iterations) in runs.items():
        warm = min(turn[name] for turn in times)
        yield {
            "method": name,
            "λ / default": factor,
            "best NRMSE": errors[name][factor],
            "at default λ": errors[name][1.0],
            "iterations": iterations,
            "first call (s)": start_up[name] + warm,
            "warm (s)": warm,
        }


def main() -> None:
    out, rows = output_folder(__doc__), []
    for name, scan, mode, acceleration in cases():
        candidates = make_candidates(scan.shape, mode)
        mask = np.asarray(
            candidates.to_mask(poisson_disc(candidates, candidates.budget(acceleration), 1.2))
        )
        maps = np.ones((1, *scan.shape)) if scan.maps is None else scan.maps
        kspace = fft2c(maps * scan.image) if scan.kspace is None else scan.kspace
        # BART's fixed step needs maps of unit gain, and its thresholds data of about unit size.
        gain, peak = np.linalg.norm(maps, axis=0).max(), np.abs(scan.image).max()
        samples, maps = (
            np.asarray(x, np.complex64) for x in (kspace * mask / gain / peak, maps / gain)
        )
        base = float(default_lam(cartesian_encoding(maps), samples, mask))
        methods = solvers(samples, maps, mask)
        case = {"scan": name, "coils": len(maps), "mask": f"{mode}, R={acceleration}"}
        for names in (FIXED_GRID, SHIFTS) if name == "simulated" else (SHIFTS,):
            entrants = {each: methods[each] for each in names if each in methods}
            rows += [case | row for row in contest(entrants, base, scan.image / peak)]
    report(out / "recon_speed.json", rows)


if __name__ == "__main__":
    main()

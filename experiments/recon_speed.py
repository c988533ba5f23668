"""Time to the same NRMSE beside BART's `pics` and SigPy: 256x256, 8 simulated coils, R=6.

All solve wavelet ℓ1 SENSE in single precision. Each gets its best λ from a grid, and then the
fewest iterations that reach a goal 2% above the worst of their best errors. BART's random
wavelet shifts change the problem for the better, so it is timed with and without them.
"""

import importlib.util
import re
import time
from collections.abc import Callable

import jax
import numpy as np
from _shared import bart, has_bart, output_folder, report

from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import demo_scan
from oedipus_jax.operators import cartesian_encoding
from oedipus_jax.recon import default_lam, nrmse, reconstruct
from oedipus_jax.search.baselines import poisson_disc

# (λ, iterations) to the image, and the solver's own time if it reports one.
Solver = Callable[[float, int], tuple[np.ndarray, float | None]]
LAM_FACTORS = (1.0, 2.0, 4.0)
ITERATIONS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30)


def solvers(samples: np.ndarray, maps: np.ndarray, mask: np.ndarray) -> dict[str, Solver]:
    """BART and SigPy halve the data term, so they take half of our λ."""
    encoding = cartesian_encoding(maps)

    def ours(lam: float, iterations: int) -> tuple[np.ndarray, None]:
        result = reconstruct(encoding, samples, mask, lam=lam, iterations=iterations)
        return np.asarray(result.image), None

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

    found: dict[str, Solver] = {"oedipus-jax": ours}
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


def main() -> None:
    out = output_folder(__doc__)
    scan = demo_scan((256, 256), 8)
    candidates = make_candidates((256, 256))
    mask = poisson_disc(candidates, candidates.budget(6), 1.2).reshape(256, 256)
    samples, maps = (scan.kspace * mask).astype(np.complex64), scan.maps.astype(np.complex64)
    base = float(default_lam(cartesian_encoding(maps), samples, mask))
    methods = solvers(samples, maps, mask)

    def error(solve: Solver, lam: float, iterations: int) -> float:
        return float(nrmse(solve(lam, iterations)[0], scan.image))

    jax.clear_caches()
    start_up, tuned = {}, {}
    for name, solve in methods.items():
        start_up[name] = max(0.0, seconds(solve, base, 1)[0] - seconds(solve, base, 1)[1])
        tuned[name] = min((error(solve, base * f, ITERATIONS[-1]), base * f) for f in LAM_FACTORS)
    goal = 1.02 * max(lowest for lowest, _ in tuned.values())
    rows = []
    for name, solve in methods.items():
        lowest, lam = tuned[name]
        iterations = next((n for n in ITERATIONS if error(solve, lam, n) <= goal), ITERATIONS[-1])
        warm = min(seconds(solve, lam, iterations)[1] for _ in range(5))
        errors = {"λ / default": lam / base, "best NRMSE": lowest, "goal": goal}
        times = {"first call (s)": start_up[name] + warm, "warm (s)": warm}
        rows.append({"method": name, **errors, "iterations": iterations, **times})
    report(out / "recon_speed.json", rows)


if __name__ == "__main__":
    main()

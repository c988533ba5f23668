"""Our variable density against BART's and SigPy's Poisson discs, at their own sample counts.

Each side has one knob tuned on the scan: their calibration size, and our exponent. Both get the
best of the same three multiples of the default λ.
"""

import importlib.util
import itertools
import subprocess
import sys
from collections.abc import Callable

import numpy as np
from _shared import bart, has_bart, output_folder, problem, report

from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import Scan
from oedipus_jax.operators import cartesian_encoding
from oedipus_jax.recon import default_lam, nrmse, reconstruct
from oedipus_jax.search.baselines import EXPONENTS, poisson_disc

Shape = tuple[int, ...]
CALIBRATIONS = (4, 12, 24)
LAM_FACTORS = (0.4, 1.0, 2.5)
SIGPY_SECONDS = 40
SIGPY_SCRIPT = """
import sys, numpy, sigpy.mri
rows, columns, acceleration, *calibrations = map(int, sys.argv[1:])
for calib in calibrations:
    try:
        mask = sigpy.mri.poisson((rows, columns), acceleration, (calib, calib), seed=0, tol=0.3)
    except ValueError:  # It found no mask near this acceleration.
        continue
    sys.stdout.buffer.write((mask != 0).tobytes())
    sys.stdout.flush()
"""


def bart_masks(shape: Shape, acceleration: int) -> list[np.ndarray]:
    """BART's acceleration is nominal, so bisect on it for about the right count."""
    masks = []
    for calib in CALIBRATIONS:
        low, high = 1.0, 4.0  # It aborts below 1, so a low R may be out of reach.
        for _ in range(9):
            step = (low + high) / 2
            options = f"-Y {shape[0]} -Z {shape[1]} -y {step} -z {step} -C {calib} -v -e -s 1"
            mask = bart(f"poisson {options}")[0] != 0
            low, high = (step, high) if mask.mean() > 1 / acceleration else (low, step)
        masks.append(mask)
    return masks


def sigpy_masks(shape: Shape, acceleration: int) -> list[np.ndarray]:
    """Those that SigPy finishes in time: its search can loop for ever."""
    command = [sys.executable, "-c", SIGPY_SCRIPT, *map(str, (*shape, acceleration, *CALIBRATIONS))]
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, timeout=SIGPY_SECONDS).stdout
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
    return list(np.frombuffer(output, bool).reshape(-1, *shape))


def best(scan: Scan, masks: list[np.ndarray], penalty: str) -> tuple[float, int]:
    """The lowest NRMSE, and which mask gave it."""
    encoding = cartesian_encoding(scan.maps, image_shape=scan.image.shape)
    errors = []
    for index, mask in enumerate(masks):
        lam = default_lam(encoding, scan.kspace, mask, penalty=penalty)
        for factor in LAM_FACTORS:
            result = reconstruct(encoding, scan.kspace, mask, penalty=penalty, lam=lam * factor)
            errors.append((float(nrmse(result.image, scan.image)), index))
    return min(errors)


def main() -> None:
    out = output_folder(__doc__)
    rivals: dict[str, Callable[[Shape, int], list[np.ndarray]]] = {}
    if has_bart():
        rivals["BART"] = bart_masks
    if importlib.util.find_spec("sigpy"):
        rivals["SigPy"] = sigpy_masks
    if not rivals:
        sys.exit("Install BART or SigPy: there is nothing to compare with.")
    multi = problem("points-mid", (96, 80), 4)
    shape, candidates = multi.image.shape, make_candidates(multi.image.shape)
    samples = cartesian_encoding(image_shape=shape).forward(multi.image)
    single = Scan(multi.image, None, np.asarray(samples), name=f"{multi.name}, coils combined")
    rows = []
    for name, generate in rivals.items():
        for acceleration in (4, 8):
            masks = generate(shape, acceleration)
            for scan, penalty in itertools.product((multi, single), ("wavelet", "tv")):
                row = {"rival": name, "R": acceleration, "scan": scan.name, "penalty": penalty}
                rows.append(row | {"rival masks": len(masks)})
                if not masks:
                    continue
                theirs, winner = best(scan, masks, penalty)
                count = int(masks[winner].sum())
                discs = [poisson_disc(candidates, count, e).reshape(shape) for e in EXPONENTS]
                ours, choice = best(scan, discs, penalty)
                rows[-1] |= {"count": count, "exponent": EXPONENTS[choice]}
                rows[-1] |= {"theirs": theirs, "ours": ours, "ours / theirs": ours / theirs}
    report(out / "baseline_strength.json", rows)


if __name__ == "__main__":
    main()

"""The default design, from one exemplar or a pre-scan, against tuned variable density.

Both patterns have the same count and centre. The rival's exponent and each pattern's lambda are
tuned on the exemplar, for each judge. A pre-scan is the central 20x20 of the scan that it is
judged on, and its rival is tuned on all of that scan. Errors are kept in --out, so a rerun resumes.
"""

import functools
import hashlib
import shelve
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from _cohorts import Cohort, cohorts
from _shared import bart, has_bart, output_folder, report

import oedipus_jax as oedipus
from oedipus_jax import LoadOptions, Scan
from oedipus_jax.bounds import make_candidates
from oedipus_jax.operators import cartesian_encoding, fft2c
from oedipus_jax.recon import default_lam, nrmse, reconstruct
from oedipus_jax.search.baselines import EXPONENTS, poisson_disc

# (mode, R, centre). Large cohorts take the last two, and BART judges those.
PATTERNS = (("points", 4, 0), ("lines", 3, 0), ("points", 8, 16), ("lines", 4, 12))
PRESCAN_PATTERNS = (("lines", 3, 20), ("lines", 4, 20), ("points", 4, 20), ("points", 8, 20))
JUDGES = ("wavelet", "tv", "bart")
BART_LAM = 0.002  # Of the image's peak.
TOLERANCE = 5e-4
Row = dict[str, Any]
Error = Callable[[Scan, np.ndarray, float], float]


def kspace_of(scan: Scan) -> np.ndarray:
    return np.asarray(fft2c(scan.image))[None] if scan.kspace is None else scan.kspace


def error_of(judge: str, scan: Scan, mask: np.ndarray, factor: float) -> float:
    """The NRMSE with λ at `factor` times the judge's usual one."""
    kspace, peak = kspace_of(scan), np.abs(scan.image).max()
    if judge == "bart":
        maps = np.ones_like(kspace) if scan.maps is None else scan.maps
        inputs = (array.transpose(1, 2, 0)[:, :, None] for array in (kspace * mask / peak, maps))
        image = peak * bart(f"pics -e -w 1 -l1 -r {factor * BART_LAM} -i 100", *inputs)[0]
    else:
        data = cartesian_encoding(scan.maps, image_shape=scan.shape), kspace, mask
        lam = factor * default_lam(*data, penalty=judge, noise_std=scan.noise_std)
        image = reconstruct(*data, penalty=judge, lam=lam, tolerance=TOLERANCE).image
    return float(nrmse(image, scan.image))


def remembered(store: shelve.Shelf, judge: str) -> Error:
    def error(scan: Scan, mask: np.ndarray, factor: float) -> float:
        key = (
            f"{judge} {factor} {hashlib.sha256(scan.image.tobytes() + mask.tobytes()).hexdigest()}"
        )
        if key not in store:
            store[key] = error_of(judge, scan, mask, factor)
        return store[key]

    return error


def tested(error: Error, masks: Sequence[np.ndarray], train: Scan, tests: Sequence[Scan]) -> float:
    """The mean error on the tests, with the mask and the λ that are best on `train`."""
    mask, factor = min(masks, key=lambda each: error(train, each, 1.0)), 1.0
    for step in (0.5, 2.0):
        while 1 / 16 <= factor * step <= 16 and (
            error(train, mask, factor * step) < error(train, mask, factor)
        ):
            factor *= step
    return float(np.mean([error(scan, mask, factor) for scan in tests]))


def prescan_of(scan: Scan, centre: np.ndarray, folder: Path) -> list[Scan]:
    """By way of a file of the centre's samples, so that maps and noise come from it alone."""
    np.save(path := folder / "prescan.npy", kspace_of(scan) * centre)
    return oedipus.load_scans(path, LoadOptions(prescan=True))


def run(cohort: Cohort, store: shelve.Shelf, folder: Path) -> Iterator[Row]:
    prescan, (train, *tests) = cohort.group == "pre-scan", cohort.scans()
    patterns = PRESCAN_PATTERNS if prescan else PATTERNS[2 * cohort.large :]
    for pattern in patterns:
        mode, rate, calib = pattern
        candidates = make_candidates(train.shape, mode, calib=calib)
        centre = np.asarray(candidates.to_mask(candidates.forced))
        source = prescan_of(train, centre, folder) if prescan else train
        ours = oedipus.design(source, rate, mode=mode, calib=calib).mask(rate)
        disc = functools.partial(poisson_disc, candidates, candidates.budget(rate))
        rivals = [np.asarray(candidates.to_mask(disc(exponent))) for exponent in EXPONENTS]
        assert ours.sum() == rivals[0].sum()
        outside = cohort.outside and has_bart() and pattern in patterns[-2:]
        for judge in JUDGES[: 2 + outside]:
            mine, theirs = (
                tested(remembered(store, judge), masks, train, [train] if prescan else tests)
                for masks in ([ours], rivals)
            )
            case = {"group": cohort.group, "cohort": cohort.name, "mode": mode, "R": rate}
            yield case | {"judge": judge, "nrmse": mine, "ratio": mine / theirs}


def summarise(label: str, rows: list[Row]) -> Row:
    own = [row["ratio"] for row in rows if row["judge"] != "bart"]
    means = {
        judge: f"{np.mean(ratios):.3f}"
        for judge in JUDGES
        if (ratios := [row["ratio"] for row in rows if row["judge"] == judge])
    }
    spread = {"worst": f"{max(own):.3f}", "above 1.02": sum(ratio > 1.02 for ratio in own)}
    return {"test": label, "cases": len(own), "mean": f"{np.mean(own):.3f}"} | spread | means


def main() -> None:
    folder = output_folder(__doc__)
    with shelve.open(str(folder / "errors")) as store:
        rows = [row for cohort in cohorts() for row in run(cohort, store, folder)]
    report(folder / "cases.json", rows)
    parts = {f"{row['group']}, {row['mode']}": [] for row in rows}
    for row in rows:
        parts[f"{row['group']}, {row['mode']}"].append(row)
    parts["all from an exemplar"] = [row for row in rows if row["group"] != "pre-scan"]
    report(folder / "summary.json", [summarise(*part) for part in parts.items()])


if __name__ == "__main__":
    main()

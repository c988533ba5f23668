"""A whole study in a minute, on a scan that needs no download."""

from dataclasses import replace
from itertools import count
from pathlib import Path

from oedipus_jax._files import check_writable
from oedipus_jax.data import demo_scan, save_scan
from oedipus_jax.studies._evaluate import evaluate
from oedipus_jax.studies.design import design
from oedipus_jax.studies.evaluation import design_paths
from oedipus_jax.studies.report import Evaluation, evaluation_paths

SHAPE, COILS, CENTRE, ACCELERATIONS = (96, 96), 4, 12, (4.0, 6.0)
_SIMULATED = (
    "The magnitude is a real head slice that ships with matplotlib; the coils, the phase and the "
    "noise are simulated. The test scan is the same slice shifted, turned and scaled, with other "
    "coil positions and noise: it is not another person."
)


def fresh_folder() -> Path:
    """oedipus-demo, or else oedipus-demo-2 and so on."""
    folders = (Path("oedipus-demo" if n == 1 else f"oedipus-demo-{n}") for n in count(1))
    return next(folder for folder in folders if not (folder.exists() or folder.is_symlink()))


def run_demo(folder: Path, *, overwrite: bool = False, progress: bool = False) -> Evaluation:
    """Design on one scan, evaluate on another, and save both scans beside the results."""
    files = [folder / "train.npz", folder / "test.npz"]
    results = [*design_paths(folder, ACCELERATIONS, shots=False), *evaluation_paths(folder)]
    check_writable([*files, *results], overwrite)
    train, test = (
        replace(demo_scan(SHAPE, COILS, seed), name=file.name) for seed, file in enumerate(files)
    )
    designed = design(train, ACCELERATIONS, calib=CENTRE, progress=progress)
    evaluation = evaluate(test, designed, training=train, penalties=["wavelet"], progress=progress)
    evaluation = replace(evaluation, notes=(*evaluation.notes, _SIMULATED))
    # Nothing is written until now, so that an interrupted demo can simply be run again.
    for file, scan in zip(files, (train, test), strict=True):
        save_scan(scan, file, overwrite=overwrite)
    designed.save(folder, overwrite=overwrite)
    evaluation.save(folder, overwrite=overwrite)
    return evaluation

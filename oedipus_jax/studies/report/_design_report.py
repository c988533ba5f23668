"""The quick report that follows a design."""

import copy
import importlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from oedipus_jax.data import Scan
from oedipus_jax.studies.design._result import Design
from oedipus_jax.studies.evaluation._baselines import baseline_variants
from oedipus_jax.studies.evaluation._compare import compare_masks
from oedipus_jax.studies.evaluation._measure import Measured, error_of, measure
from oedipus_jax.studies.problem._physics import candidates_of
from oedipus_jax.studies.problem._settings import Settings, make_settings
from oedipus_jax.studies.report._evaluation import save_report

_OPTIMISTIC = (
    "These errors are on the training scan, so they flatter the design. "
    "Run `oedipus evaluate` on other scans to judge it."
)
_PENALTY = "wavelet"


class DesignReport:
    """One exemplar, one penalty at its default λ, and two baselines."""

    def __init__(self, exemplar: Scan, settings: Settings) -> None:
        # Copies, since JAX can hand one thread's conversion of an array to another thread that
        # works in a different precision.
        self._exemplar, self._settings = copy.deepcopy((exemplar, settings))
        self._rival = "variable-density" if settings.trajectory is None else "golden-angle"
        self._prepared: dict[Scan, Measured] = {}

    def prepare(self, accelerations: Sequence[float]) -> Iterator[None]:
        """Do the work that does not depend on the design, in steps for `meanwhile`."""
        settings = make_settings(self._settings, period=None)  # Baselines do not repeat.
        candidates = candidates_of([self._exemplar], settings)
        counts = [candidates.budget(acceleration) for acceleration in accelerations]
        measured = self._prepared[self._exemplar] = measure(self._exemplar, settings)
        for module in ("skimage.metrics", "matplotlib.figure"):
            yield
            importlib.import_module(module)
        for count in counts:
            variants = baseline_variants(self._rival, candidates, count, [measured], settings.seed)
            for mask, _ in variants:
                yield
                error_of(measured, mask, _PENALTY)

    def save(self, design: Design, folder: Path) -> list[Path]:
        """Write comparison.png and report.html."""
        baselines = [self._rival, "uniform"]
        evaluation = compare_masks(
            self._exemplar, design, [_PENALTY], baselines, changes={}, prepared=self._prepared
        )
        notes = (_OPTIMISTIC, *evaluation.notes)
        return save_report(replace(evaluation, notes=notes), folder, "Design")

"""The quick report that follows a design."""

import copy
import importlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from oedipus_jax._errors import InputError
from oedipus_jax.data import Scan
from oedipus_jax.studies.design import Design, masks_of
from oedipus_jax.studies.evaluation import (
    Measured,
    baseline_variants,
    compare_masks,
    measure,
    reconstructor_named,
)
from oedipus_jax.studies.problem import Settings, budgets_of, candidates_of, make_settings
from oedipus_jax.studies.report._evaluation import Evaluation, save_report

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
        self._reconstructor = reconstructor_named(_PENALTY)
        self._prepared: dict[Scan, Measured] = {}

    def prepare(self, accelerations: Sequence[float]) -> Iterator[None]:
        """Do the work that does not depend on the design, in steps for `meanwhile`."""
        with suppress(InputError):  # `save` meets it again, once the design is safe.
            settings = make_settings(self._settings, period=None)  # Baselines do not repeat.
            candidates = candidates_of([self._exemplar], settings)
            measured = self._prepared[self._exemplar] = measure(self._exemplar, settings)
            for module in ("skimage.metrics", "matplotlib.figure"):
                yield
                importlib.import_module(module)
            for _, count in budgets_of(candidates, accelerations):
                for mask, _ in baseline_variants(self._rival, candidates, count, settings.seed):
                    yield
                    measured.error(mask, self._reconstructor)

    def save(self, design: Design, folder: Path) -> list[Path]:
        """Write comparison.png and report.html."""
        evaluation = Evaluation(
            *compare_masks(
                self._exemplar,
                masks_of(design),
                {_PENALTY: self._reconstructor},
                [self._rival, "uniform"],
                changes={},
                prepared=self._prepared,
            )
        )
        notes = (_OPTIMISTIC, *evaluation.notes)
        return save_report(replace(evaluation, notes=notes), folder, "Design")

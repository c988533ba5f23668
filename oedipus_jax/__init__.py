"""Design MRI k-space sampling patterns from exemplar scans.

These names cover the everyday work. The pure JAX functions under them are in the subpackages
`operators`, `bounds`, `search` and `recon`, and the rest of the file handling in `data`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from oedipus_jax._errors import InputError

if TYPE_CHECKING:
    from oedipus_jax.data import LoadOptions, Scan, export_mask, load_scans, read_mask
    from oedipus_jax.studies.design._design import criterion_value, design
    from oedipus_jax.studies.design._result import Design, Pattern, SingularBoundError
    from oedipus_jax.studies.evaluation._compare import evaluate
    from oedipus_jax.studies.evaluation._scores import Score
    from oedipus_jax.studies.problem._settings import Settings
    from oedipus_jax.studies.report._evaluation import Evaluation
    from oedipus_jax.studies.running._cost import Cost, estimate_cost
    from oedipus_jax.studies.sweep import StudyResult, run_study

__all__ = [
    "Cost",
    "Design",
    "Evaluation",
    "InputError",
    "LoadOptions",
    "Pattern",
    "Scan",
    "Score",
    "Settings",
    "SingularBoundError",
    "StudyResult",
    "criterion_value",
    "design",
    "estimate_cost",
    "evaluate",
    "export_mask",
    "load_scans",
    "read_mask",
    "run_study",
]

# Loaded on first use, so that `oedipus --help` and users of one subpackage start quickly.
_HOMES = {
    "data": ("LoadOptions", "Scan", "export_mask", "load_scans", "read_mask"),
    "studies.running._cost": ("Cost", "estimate_cost"),
    "studies.design._design": ("criterion_value", "design"),
    "studies.evaluation._compare": ("evaluate",),
    "studies.report._evaluation": ("Evaluation",),
    "studies.design._result": ("Design", "Pattern", "SingularBoundError"),
    "studies.evaluation._scores": ("Score",),
    "studies.problem._settings": ("Settings",),
    "studies.sweep": ("StudyResult", "run_study"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

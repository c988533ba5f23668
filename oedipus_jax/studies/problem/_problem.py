"""A design's checked inputs, and what its search gives back."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Candidates
from oedipus_jax.data import Scan
from oedipus_jax.recon import reconstruct
from oedipus_jax.search import refine
from oedipus_jax.studies.design._result import Pattern, package_versions
from oedipus_jax.studies.evaluation._measure import measure
from oedipus_jax.studies.problem._inputs import Inputs, open_exemplars
from oedipus_jax.studies.problem._members import as_designed
from oedipus_jax.studies.problem._physics import candidates_of, mask_of
from oedipus_jax.studies.problem._settings import Settings, array_digest


@dataclass
class Outcome:
    """The patterns found, and why the search stopped early if it did."""

    patterns: list[Pattern] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """What to design. `budgets` holds (R, count) in order of R, and `start` is (L,) or None."""

    scans: Sequence[Scan]
    settings: Settings
    candidates: Candidates
    budgets: Sequence[tuple[float, int]]
    start: np.ndarray | None

    def fingerprint(self) -> str:
        """A digest of everything that decides the masks."""
        content = [
            self.settings.record() | {"memory_gb": None},
            self.budgets,
            package_versions(),
            [array_digest(s.image, s.maps, s.kspace, s.acquired) for s in self.scans],
            [scan.noise_std for scan in self.scans],
            self.settings.file_digests(),
        ]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()

    def refined(self, active: np.ndarray) -> np.ndarray:
        """The groups after `settings.refine` steps against the exemplars' reconstruction error."""
        if not self.settings.refine:
            return active
        measured = [measure(scan, self.settings) for scan in self.views()]
        exemplars = [(own.encoding, own.samples, own.reference) for own in measured]
        return refine(self.candidates, active, exemplars, reconstruct, steps=self.settings.refine)

    def views(self) -> list[Scan]:
        """The scans as the design sees them."""
        return [as_designed(scan, self.settings) for scan in self.scans]


def make_request(
    scans: Inputs, accelerations: float | Sequence[float], settings: Settings
) -> Request:
    """Check everything that can be checked before the work starts."""
    exemplars, settings = open_exemplars(scans, settings)
    candidates = candidates_of(exemplars, settings)
    rates = sorted({float(rate) for rate in np.atleast_1d(accelerations)})
    if not rates:
        raise InputError("There is no acceleration to design for. Give one, such as -R 4.")
    budgets = [(rate, candidates.budget(rate)) for rate in rates]
    start = None
    if settings.start is not None:
        start = candidates.from_mask(mask_of(settings.start, candidates.shape))
        start = (start & np.asarray(candidates.allowed)) | np.asarray(candidates.forced)
    return Request(exemplars, settings, candidates, budgets, start)

"""Masks beside the baselines, at equal counts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from oedipus_jax.data import Scan
from oedipus_jax.recon import Reconstructor
from oedipus_jax.studies.evaluation._baselines import make_baseline
from oedipus_jax.studies.evaluation._contests import Contest, distinct, make_contests, without
from oedipus_jax.studies.evaluation._measure import Measured, measure, tune_lam
from oedipus_jax.studies.evaluation._origin import GivenMask, Origin, inherited_settings
from oedipus_jax.studies.evaluation._scores import Score
from oedipus_jax.studies.problem import (
    CONSTRAINTS,
    PHYSICS,
    Inputs,
    array_digest,
    check_one_size,
    open_scans,
)


@dataclass(frozen=True, eq=False)
class Panel:
    """One pattern and the image that it gave."""

    score: Score
    mask: np.ndarray
    image: np.ndarray
    origin: Origin | None


class Exhibit(NamedTuple):
    """The patterns of one count, on one scan under one penalty."""

    scan: Scan
    trajectory: np.ndarray | None
    panels: tuple[Panel, ...]


class Comparison(NamedTuple):
    """The fields of an `Evaluation`."""

    scores: tuple[Score, ...]
    notes: tuple[str, ...]
    inputs: tuple[dict[str, Any], ...]
    settings: dict[str, Any]
    exhibits: tuple[Exhibit, ...]


def compare_masks(
    scans: Inputs,
    given: Sequence[GivenMask],
    reconstructors: Mapping[str, Reconstructor],
    baselines: Sequence[str] | None,
    *,
    changes: dict[str, Any],
    training: Inputs | None = None,
    tune: bool = False,
    progress: bool = False,
    prepared: Mapping[Scan, Measured] | None = None,
) -> Comparison:
    """`evaluate`, with checked arguments. Scans may come `prepared`, with the errors they know."""
    tested = open_scans(scans)
    tuning, reason = _tuning_scans(tested, given, training)
    everything = list(dict.fromkeys([*tested, *tuning]))
    check_one_size(everything)
    physics = inherited_settings(
        given, everything, (*PHYSICS, "seed"), without(changes, CONSTRAINTS)
    )
    contests, notes = make_contests(given, everything, physics, changes, baselines)
    measured = {scan: (prepared or {}).get(scan) or measure(scan, physics) for scan in everything}
    names = dict(zip(tested, distinct(scan.name for scan in tested), strict=True))
    tuned_on = {array_digest(scan.image) for scan in tuning}
    tuned = {scan: array_digest(scan.image) in tuned_on for scan in tested}
    shown = min(tested, key=lambda scan: (tuned[scan], _trained(scan, given)))
    trainers = [measured[scan] for scan in tuning]

    scores, exhibits = [], []
    total = len(reconstructors) * sum(len(c.masks) + len(c.baselines) for c in contests)
    with tqdm(total=total, desc="Evaluating", unit="pattern", disable=not progress) as bar:
        for contest in contests:
            panels = []
            for penalty, reconstructor in reconstructors.items():
                for entry, detail in _entries(contest, trainers, reconstructor, physics.seed):
                    mask = np.asarray(entry.source)
                    factor = tune_lam(trainers, mask, reconstructor) if tune else 1.0
                    for scan in tested:
                        image = measured[scan].image(mask, reconstructor, factor)
                        facts = _facts(contest, entry, scan, tuned[scan])
                        metrics = measured[scan].metrics(image)
                        score = Score(
                            scan=names[scan],
                            detail=detail,
                            penalty=penalty,
                            lam_factor=factor,
                            **facts | metrics,
                        )
                        scores.append(score)
                        if scan is shown and penalty == next(iter(reconstructors)):
                            panels.append(Panel(score, mask, image, entry.origin))
                    bar.update()
            exhibits.append(Exhibit(shown, measured[shown].trajectory, tuple(panels)))

    what = "Lambda (for every pattern alike) and the baselines" if tune else "The baselines"
    notes.insert(0, f"{what} were tuned on {', '.join(s.name for s in tuning)}: {reason}.")
    if not tune:
        notes.append("Every pattern has the default lambda.")
    notes += [f"{names[s]}: {measured[s].simulated}" for s in tested if measured[s].simulated]
    inputs = tuple(
        {"name": names[scan], "sha256": scan.sha256, "notes": list(scan.notes)} for scan in tested
    )
    recorded = {name: physics.record()[name] for name in (*PHYSICS, "seed")}
    return Comparison(tuple(scores), tuple(notes), inputs, recorded, tuple(exhibits))


def _trained(scan: Scan, masks: Sequence[GivenMask]) -> bool:
    return any(mask.origin and mask.origin.trained_on(scan) == "yes" for mask in masks)


def _tuning_scans(
    tested: list[Scan], masks: Sequence[GivenMask], training: Inputs | None
) -> tuple[list[Scan], str]:
    if training is not None:
        return open_scans(training), "given for training"
    if trained := [scan for scan in tested if _trained(scan, masks)]:
        return trained, "what the design was trained on"
    return tested[:1], "the first scan, for want of a training scan (`training`)"


def _entries(
    contest: Contest, training: Sequence[Measured], reconstructor: Reconstructor, seed: int
) -> Iterator[tuple[GivenMask, str]]:
    for mask in contest.masks:
        yield mask, ""
    for name in contest.baselines:
        grid, detail = make_baseline(
            name, contest.candidates, contest.count, training, reconstructor, seed
        )
        yield GivenMask(name, grid, None), detail


def _facts(contest: Contest, entry: GivenMask, scan: Scan, tuned: bool) -> dict[str, Any]:
    baseline = entry not in contest.masks
    if baseline:
        trained = "yes" if tuned else "no"
    else:
        trained = entry.origin.trained_on(scan) if entry.origin else "unknown"
    return {
        "pattern": entry.name,
        "baseline": baseline,
        "mode": contest.mode,
        "count": contest.count,
        "acceleration": contest.acceleration,
        "trained": trained,
        "tuned": tuned,
    }

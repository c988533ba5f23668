"""Masks beside the baselines, at equal counts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from oedipus_jax._errors import InputError
from oedipus_jax.data import Scan
from oedipus_jax.studies.evaluation._baselines import make_baseline
from oedipus_jax.studies.evaluation._contests import Contest, distinct, make_contests, without
from oedipus_jax.studies.evaluation._measure import (
    PENALTIES,
    Measured,
    measure,
    metrics_of,
    reconstruct_with,
    tune_lam,
)
from oedipus_jax.studies.evaluation._origin import GivenMask, Masks, given_masks, inherited_settings
from oedipus_jax.studies.evaluation._scores import Score
from oedipus_jax.studies.problem._inputs import Inputs, check_one_size, open_scans
from oedipus_jax.studies.problem._settings import (
    CONSTRAINTS,
    PHYSICS,
    Settings,
    array_digest,
    make_settings,
)
from oedipus_jax.studies.report._evaluation import Evaluation
from oedipus_jax.studies.report._plots import Gallery, Panel

COMPARISON_SETTINGS = ("mode", *CONSTRAINTS, *PHYSICS, "seed")
"""The settings that matter to an evaluation."""


def evaluate(
    scans: Inputs,
    masks: Masks,
    settings: Settings | None = None,
    *,
    training: Inputs | None = None,
    penalties: Sequence[str] = ("wavelet", "tv"),
    baselines: Sequence[str] | None = None,
    tune: bool = True,
    progress: bool = False,
    **changes: Any,
) -> Evaluation:
    """Reconstruct fully sampled scans from each mask, and from baselines of the same count.

    Args:
        scans: scans or files, all of one size.
        masks: a `Design`, mask files, or a mapping from names to arrays or files. The baselines
            get the calibration centre and the physics of a mask's design, which for a file is
            the design.json beside it.
        settings: where they differ from the defaults, they replace the design's.
        training: the scans on which λ and the baselines are tuned. By default those of `scans`
            that trained a design, or else the first.
        penalties: any of "wavelet", "tv", "none" and "zero-filled". Pictures show the first.
        baselines: names such as "variable-density"; by default all that suit each mask.
        tune: whether to tune λ for every pattern, or to use its default.
        progress: show a progress bar on standard error.
        changes: single settings, which replace both the design's and `settings`.
    """
    return compare_masks(
        scans,
        masks,
        _checked_penalties(penalties),
        [baselines] if isinstance(baselines, str) else baselines,
        changes=_overrides(settings, changes),
        training=training,
        tune=tune,
        progress=progress,
    )


def compare_masks(
    scans: Inputs,
    masks: Masks,
    penalties: Sequence[str],
    baselines: Sequence[str] | None,
    *,
    changes: dict[str, Any],
    training: Inputs | None = None,
    tune: bool = False,
    progress: bool = False,
    prepared: Mapping[Scan, Measured] | None = None,
) -> Evaluation:
    """`evaluate`, with checked arguments. Scans may come `prepared`, with the errors they know."""
    given, tested = given_masks(masks), open_scans(scans)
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

    scores, galleries = [], []
    total = len(penalties) * sum(len(c.masks) + len(c.baselines) for c in contests)
    with tqdm(total=total, desc="Evaluating", unit="pattern", disable=not progress) as bar:
        for contest in contests:
            panels = []
            for penalty in penalties:
                for entry, detail in _entries(contest, trainers, penalty, physics.seed):
                    mask = np.asarray(entry.source)
                    factor = tune_lam(trainers, mask, penalty) if tune else 1.0
                    for scan in tested:
                        image = np.asarray(reconstruct_with(measured[scan], mask, penalty, factor))
                        facts = _facts(contest, entry, scan, tuned[scan])
                        metrics = metrics_of(measured[scan], image)
                        score = Score(
                            scan=names[scan],
                            detail=detail,
                            penalty=penalty,
                            lam_factor=factor,
                            **facts | metrics,
                        )
                        scores.append(score)
                        if scan is shown and penalty == penalties[0]:
                            panels.append(Panel(score, mask, image, entry.origin))
                    bar.update()
            galleries.append(Gallery(shown, measured[shown].trajectory, tuple(panels)))

    what = "Lambda (for every pattern alike) and the baselines" if tune else "The baselines"
    notes.insert(0, f"{what} were tuned on {', '.join(s.name for s in tuning)}: {reason}.")
    if not tune:
        notes.append("Every pattern has the default lambda.")
    notes += [f"{names[s]}: {measured[s].simulated}" for s in tested if measured[s].simulated]
    inputs = tuple(
        {"name": names[scan], "sha256": scan.sha256, "notes": list(scan.notes)} for scan in tested
    )
    recorded = {name: physics.record()[name] for name in (*PHYSICS, "seed")}
    return Evaluation(tuple(scores), tuple(notes), inputs, recorded, tuple(galleries))


def _checked_penalties(penalties: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([penalties] if isinstance(penalties, str) else penalties))
    if not names or not set(names) <= set(PENALTIES):
        raise InputError(f"The penalties are {names}. Choose from {', '.join(PENALTIES)}.")
    return names


def _overrides(settings: Settings | None, changes: dict[str, Any]) -> dict[str, Any]:
    if unused := [name for name in changes if name not in COMPARISON_SETTINGS]:
        raise InputError(
            f"Evaluation has no use for {unused[0]!r}. It takes {', '.join(COMPARISON_SETTINGS)}."
        )
    recorded, defaults = (settings or make_settings()).record(), make_settings().record()
    differing = [name for name in COMPARISON_SETTINGS if recorded[name] != defaults[name]]
    return {name: getattr(settings, name) for name in differing} | changes


def _trained(scan: Scan, masks: Sequence[GivenMask]) -> bool:
    return any(mask.origin and mask.origin.trained_on(scan) == "yes" for mask in masks)


def _tuning_scans(
    tested: list[Scan], masks: Sequence[GivenMask], training: Inputs | None
) -> tuple[list[Scan], str]:
    if training is not None:
        return open_scans(training), "given for training"
    if trained := [scan for scan in tested if _trained(scan, masks)]:
        return trained, "what the design was trained on"
    return tested[:1], "the first scan, for want of a training scan (--train)"


def _entries(
    contest: Contest, training: Sequence[Measured], penalty: str, seed: int
) -> Iterator[tuple[GivenMask, str]]:
    for mask in contest.masks:
        yield mask, ""
    for name in contest.baselines:
        grid, detail = make_baseline(
            name, contest.candidates, contest.count, training, penalty, seed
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

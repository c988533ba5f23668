"""From masks or a design to an evaluation that can be printed and saved."""

from collections.abc import Sequence
from typing import Any

from oedipus_jax._errors import InputError
from oedipus_jax.studies.design import Design, masks_of
from oedipus_jax.studies.evaluation import (
    MaskFiles,
    compare_masks,
    given_masks,
    reconstructor_named,
)
from oedipus_jax.studies.problem import COMPARISON_SETTINGS, Inputs, Settings
from oedipus_jax.studies.report import Evaluation


def evaluate(
    scans: Inputs,
    masks: Design | MaskFiles,
    settings: Settings | None = None,
    *,
    training: Inputs | None = None,
    penalties: Sequence[str] = ("wavelet", "tv"),
    baselines: Sequence[str] | None = None,
    tune: bool = True,
    self_calibrate: bool = False,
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
        penalties: any of "wavelet", "invariant-wavelet", "tv", "none" and "zero-filled".
            Pictures show the first.
        baselines: names such as "variable-density"; by default all that suit each mask.
        tune: whether to tune λ for every pattern, or to use its default.
        self_calibrate: estimate the coil maps from each pattern's own centre, as the accelerated
            scan would have to. By default all share the maps of the fully sampled scan.
        progress: show a progress bar on standard error.
        changes: single settings, which replace both the design's and `settings`.

    Returns:
        One score for each pattern, scan and penalty. Print it for tables and verdicts.

    Example:
        >>> from oedipus_jax.data import demo_scan
        >>> lines = {"centre": [0] * 6 + [1] * 4 + [0] * 6}
        >>> scan = demo_scan((16, 16), coils=2)
        >>> result = evaluate(scan, lines, penalties=["zero-filled"], baselines=["uniform"])
        >>> min(result.scores, key=lambda score: score.nrmse).pattern
        'centre'
    """
    if not (names := [penalties] if isinstance(penalties, str) else penalties):
        raise InputError("No penalty was given. Give one, such as wavelet.")
    comparison = compare_masks(
        scans,
        masks_of(masks) if isinstance(masks, Design) else given_masks(masks),
        {name: reconstructor_named(name) for name in names},
        [baselines] if isinstance(baselines, str) else baselines,
        changes=_overrides(settings or Settings(), changes),
        training=training,
        tune=tune,
        self_calibrate=self_calibrate,
        progress=progress,
    )
    return Evaluation(*comparison)


def _overrides(settings: Settings, changes: dict[str, Any]) -> dict[str, Any]:
    if unused := [name for name in changes if name not in COMPARISON_SETTINGS]:
        raise InputError(
            f"Evaluation has no use for {unused[0]!r}. It takes {', '.join(COMPARISON_SETTINGS)}."
        )
    recorded, defaults = settings.record(), Settings().record()
    differing = [name for name in COMPARISON_SETTINGS if recorded[name] != defaults[name]]
    return {name: getattr(settings, name) for name in differing} | changes

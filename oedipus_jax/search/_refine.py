"""Refining a design against the reconstruction error on exemplars."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Candidates
from oedipus_jax.operators import Encoding

Exemplar = tuple[Encoding, ArrayLike, ArrayLike]
Reconstructor = Callable[[Encoding, Array, Array], Any]
Loss = Callable[[Array, Array], Array]

# The share of the movable groups that the first exchange replaces.
_FIRST_SHARE = 1 / 16


def refine(
    candidates: Candidates,
    start: ArrayLike,
    exemplars: Sequence[Exemplar],
    reconstructor: Reconstructor,
    *,
    loss: Loss | None = None,
    steps: int = 30,
    optimizer: optax.GradientTransformation | None = None,
) -> np.ndarray:
    """Exchange groups along the gradient of the mean loss, keeping only exchanges that lower it.

    The gradient is always taken at a binary mask, because a reconstructor learns almost as much
    from a sample of small weight as from a whole one, which makes relaxed masks look too good.
    The optimizer's update ranks the groups: the best unchosen replace the worst chosen.

    Args:
        candidates: forced groups stay, and excluded ones stay out.
        start: (L,) boolean, the design to improve.
        exemplars: (encoding, samples of every candidate, reference image) for each scan.
        reconstructor: (encoding, samples, weights on the grid) to an image, or to a result with
            an `image`, differentiable in the weights. `recon.reconstruct` is one.
        loss: (image, reference) to a number; NRMSE by default.
        steps: how many exchanges to try.
        optimizer: turns gradients into updates; SGD with momentum by default.

    Returns:
        (L,) boolean with the count of `start`, and a loss on the exemplars no higher than its.
    """
    chosen = _checked_start(candidates, start)
    if not exemplars or steps < 0:
        raise InputError("Refinement needs at least one exemplar, and 0 or more steps.")
    movable = np.asarray(candidates.allowed) & ~np.asarray(candidates.forced)
    optimizer = optimizer or optax.sgd(1.0, momentum=0.5)

    def evaluate(design: np.ndarray) -> tuple[float, Array]:
        weights = jnp.asarray(design, float)
        results = [
            _loss_and_gradient(weights, candidates, exemplar, reconstructor, loss or _nrmse)
            for exemplar in exemplars
        ]
        value, gradient = (np.mean(part, axis=0) for part in zip(*results, strict=True))
        return (value if np.isfinite(gradient).all() else np.nan), jnp.asarray(gradient)

    lowest, gradient = evaluate(chosen)
    if not np.isfinite(lowest):
        raise InputError(
            "The loss or its gradient is not finite at the start. "
            "Check the exemplars, and that the reconstructor accepts weights of zero."
        )
    weights = jnp.asarray(chosen, float)
    merit, state = optimizer.update(gradient, optimizer.init(weights), weights)
    size = max(1, int(_FIRST_SHARE * (chosen & movable).sum()))
    for _ in range(steps):
        ranking = np.argsort(np.asarray(merit), kind="stable")
        worst, best = ranking[(movable & chosen)[ranking]], ranking[(movable & ~chosen)[ranking]]
        size = min(size, len(worst), len(best))
        if size == 0:
            break
        trial = chosen.copy()
        trial[worst[:size]], trial[best[-size:]] = False, True
        value, gradient = evaluate(trial)
        if value < lowest:
            chosen, lowest = trial, value
            merit, state = optimizer.update(gradient, state, jnp.asarray(chosen, float))
        elif size > 1:
            size //= 2
        else:  # Leave the group that was missed where it is, so that the next trial differs.
            movable[worst[0]] = False
    return chosen


@functools.partial(jax.jit, static_argnums=(3, 4))
@jax.value_and_grad
def _loss_and_gradient(
    weights: Array,
    candidates: Candidates,
    exemplar: tuple[Encoding, Array, Array],
    reconstructor: Reconstructor,
    loss: Loss,
) -> Array:
    encoding, samples, reference = exemplar
    result = reconstructor(encoding, samples, candidates.to_mask(weights))
    return loss(result.image if hasattr(result, "image") else result, reference)


def _nrmse(image: Array, reference: Array) -> Array:
    unit = 1 / jnp.abs(reference).max()
    return jnp.linalg.norm((image - reference) * unit) / jnp.linalg.norm(reference * unit)


def _checked_start(candidates: Candidates, start: ArrayLike) -> np.ndarray:
    chosen = np.array(start)
    if chosen.shape != (len(candidates),) or chosen.dtype != bool or not chosen.any():
        raise InputError(
            f"The start must be {len(candidates)} booleans, one for each group and not all False. "
            "Convert a mask with candidates.from_mask."
        )
    if (chosen & ~np.asarray(candidates.allowed)).any() or np.asarray(candidates.forced)[
        ~chosen
    ].any():
        raise InputError("The start holds an excluded group or lacks a forced one. Correct it.")
    return chosen

"""Refining a design against the reconstruction error on exemplars."""

import dataclasses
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

# The share of the movable groups that the first exchange replaces. Each failure halves it.
_FIRST_SHARE = 1 / 16
_MOMENTUM = 0.5  # Some memory of earlier gradients keeps an exchange from undoing the last.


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
            an `image`, differentiable in the weights. `recon.reconstruct` is one. It may
            be any callable; if it is a pytree, as a network is, its arrays are traced.
        loss: (image, reference) to a number, a callable of the same kinds; NRMSE by default.
        steps: how many exchanges to try.
        optimizer: turns gradients into updates; SGD with momentum by default.

    Returns:
        (L,) boolean with the count of `start`, and a loss on the exemplars no higher than its.

    Examples:
        >>> import numpy as np
        >>> from oedipus_jax import bounds, operators, search
        >>> encoding = operators.cartesian_encoding(image_shape=(4, 4))
        >>> samples = np.tile([1, 2, 9, 5 + 0j], (1, 4, 1))
        >>> exemplar = encoding, samples, operators.ifft2c(samples[0])
        >>> def shrunken(encoding, samples, weights):
        ...     return 0.8 * encoding.adjoint(samples * weights[None])
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> print(search.refine(lines, np.arange(4) < 2, [exemplar], shrunken))
        [False False  True  True]
    """
    chosen = _checked_start(candidates, start)
    if not exemplars or steps < 0:
        raise InputError("Refinement needs at least one exemplar, and 0 or more steps.")
    movable = np.asarray(candidates.allowed) & ~np.asarray(candidates.forced)
    optimizer = optimizer or optax.sgd(1.0, momentum=_MOMENTUM)
    arrays, rebuild = _split_arrays((reconstructor, _nrmse if loss is None else loss))

    def evaluate(design: np.ndarray) -> tuple[float, Array]:
        weights = jnp.asarray(design, float)
        results = [
            _loss_and_gradient(weights, candidates, exemplar, arrays, rebuild)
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


@dataclasses.dataclass(frozen=True)
class _Rebuild:
    """A pytree without its arrays. Equal ones share a compilation."""

    layout: Any
    others: tuple[Any, ...]

    def __call__(self, arrays: list[Array | None]) -> Any:
        pairs = zip(arrays, self.others, strict=True)
        return self.layout.unflatten([other if array is None else array for array, other in pairs])


def _split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """A pytree's arrays, to be traced, and a hashable function that puts it together again."""
    leaves, layout = jax.tree.flatten(tree)
    arrays = [leaf if isinstance(leaf, Array | np.ndarray) else None for leaf in leaves]
    others = tuple(x if array is None else None for x, array in zip(leaves, arrays, strict=True))
    try:
        hash(others)
    except TypeError:  # It may have changed since the last call, so it is compiled anew.
        return arrays, functools.partial(_Rebuild(layout, others))
    return arrays, _Rebuild(layout, others)


@functools.partial(jax.jit, static_argnums=4)
@jax.value_and_grad
def _loss_and_gradient(
    weights: Array,
    candidates: Candidates,
    exemplar: tuple[Encoding, Array, Array],
    arrays: list[Array | None],
    rebuild: Callable[[list[Array | None]], tuple[Reconstructor, Loss]],
) -> Array:
    reconstructor, loss = rebuild(arrays)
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

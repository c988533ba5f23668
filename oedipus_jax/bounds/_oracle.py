"""The oracle Cramér-Rao bound of Haldar and Kim."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.bounds._bound import Bound
from oedipus_jax.bounds._candidates import Candidates
from oedipus_jax.bounds._criteria import Criterion, Rule
from oedipus_jax.bounds._ensemble import assemble, member_pairs
from oedipus_jax.bounds._fisher import fisher_matrix
from oedipus_jax.bounds._model import Model
from oedipus_jax.operators import Encoding, Transform
from oedipus_jax.operators._linear import squared_modulus

# An atom that keeps less than this share of its energy apart from the others is dropped.
_INDEPENDENT_SHARE = 1e-2


def oracle_bound(
    encodings: Encoding | Sequence[Encoding],
    supports: ArrayLike | Sequence[ArrayLike],
    candidates: Candidates,
    *,
    transform: Transform,
    criterion: Criterion | None = None,
    rule: Rule = "mean",
    roi: ArrayLike | None = None,
    paired: bool = False,
) -> Bound:
    """The bound F⁻¹, F = Uᴴ Ψ†ᴴ Aᴴ diag(w) A Ψ† U, at unit noise variance. Traceable.

    Args:
        encodings: one measurement model, or a list of T. Coil counts may differ.
        supports: flat coefficient indices from `select_support`, or a list of K. Sizes may differ.
        candidates: the groups that weights refer to.
        transform: Ψ, the one that the supports were selected under.
        criterion: `AOptimal()` (the trace, by default), `DOptimal()` or your own.
        rule: the members' "mean" or their "worst".
        roi: (row, column) weights of the pixels' variances, for the A-criterion.
        paired: K members, support k with encoding k, in place of all K × T combinations.

    Returns:
        The bound, as a function of the weights w.

    Examples:
        >>> import jax, numpy as np
        >>> from oedipus_jax import bounds, operators
        >>> encoding = operators.cartesian_encoding(image_shape=(4, 4))
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> bound = bounds.oracle_bound(encoding, [0, 5], lines, transform=operators.Identity())
        >>> print(f"{jax.jit(bound.value)(np.array([0, 1, 1, 0])):.2f}")  # Two pixels, at R=2.
        4.00
    """
    models = [
        _oracle_model(encoding, transform, support, roi)
        for support, encoding in member_pairs(supports, encodings, paired)
    ]
    return assemble(models, candidates, criterion, rule, roi)


def independent_support(
    encoding: Encoding, transform: Transform, support: ArrayLike, candidates: Candidates
) -> np.ndarray:
    """The support without the atoms that even full sampling could not tell from the rest.

    Those arise where the coil maps vanish, and among the atoms of a redundant transform. They
    would make every Fisher matrix singular. Not for use under `jit`.

    Args:
        encoding: the measurement model.
        transform: Ψ, the one that the support was selected under.
        support: (S,) flat coefficient indices.
        candidates: full sampling measures all that are allowed.

    Returns:
        The indices that are kept, in their order.

    Examples:
        >>> import numpy as np
        >>> from oedipus_jax import bounds, operators
        >>> encoding = operators.cartesian_encoding(np.eye(4)[None])  # Sees only the diagonal.
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> print(bounds.independent_support(encoding, operators.Identity(), [0, 1, 5], lines))
        [0 5]
    """
    model = _oracle_model(encoding, transform, support, None)
    fisher = np.asarray(jax.jit(fisher_matrix)(model, candidates, candidates.allowed))
    energy = fisher.diagonal().real
    seen = np.flatnonzero(energy > _INDEPENDENT_SHARE**2 * energy.max())
    if not seen.size:
        raise InputError("The coil maps are zero wherever the exemplar is not. Check the maps.")
    # Atoms differ in norm by design, so only the faint ones are judged against a typical atom.
    norms = np.sqrt(np.maximum(energy[seen], np.median(energy[seen])))
    correlation = fisher[np.ix_(seen, seen)] / np.outer(norms, norms)
    (pivoted_cholesky,) = scipy.linalg.get_lapack_funcs(("pstrf",), (correlation,))
    _, pivots, rank, _ = pivoted_cholesky(correlation, tol=_INDEPENDENT_SHARE, overwrite_a=True)
    return np.asarray(support)[np.sort(seen[pivots[:rank] - 1])]


def _oracle_model(
    encoding: Encoding, transform: Transform, support: ArrayLike, roi: ArrayLike | None
) -> Model:
    image = jnp.ones(encoding.image_shape, complex)
    support = jnp.asarray(support, jnp.int32)
    return Model(
        encoding,
        transform,
        support,
        scale=jnp.full(support.shape, _inverse_gain(encoding, image), float),
        prior=jnp.zeros(support.shape),
        coefficient_shape=jax.eval_shape(transform.analyze, image).shape,
        roi=None if roi is None else jnp.asarray(roi, float),
    )


@jax.jit
def _inverse_gain(encoding: Encoding, image: Array) -> Array:
    """About 1 / ‖A‖, so that maps of any scale stay within single precision's range."""
    gain = jnp.sqrt(squared_modulus(encoding.forward(image)).sum() / image.size)
    return jax.lax.stop_gradient(jnp.where(gain > 0, 2.0 ** -jnp.round(jnp.log2(gain)), 1.0))

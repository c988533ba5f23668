import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SHAPE, oracle_problem, random_support

from oedipus_jax import InputError
from oedipus_jax.bounds import (
    Bound,
    DOptimal,
    independent_support,
    make_candidates,
    oracle_bound,
    select_support,
    slabs,
)
from oedipus_jax.bounds._linalg import invert_lower
from oedipus_jax.operators import (
    Identity,
    UndecimatedHaar,
    Wavelet,
    cartesian_encoding,
    noncartesian_encoding,
    off_resonance,
    radial_trajectory,
)

value = jax.jit(Bound.value)
MAPS = dense.random_complex(0, 2, *SHAPE) / 2
SUPPORT = random_support(0, 20)
ATOMS = dense.wavelet_matrix(SHAPE).T[:, SUPPORT]
ROW, COLUMN = (np.indices(SHAPE) - np.array(SHAPE)[:, None, None] // 2).reshape(2, -1)


def weights_for(bound):
    return np.random.default_rng(1).uniform(0.1, 1, len(bound.candidates))


@pytest.mark.parametrize(("mode", "rule"), [("points", "mean"), ("lines", "worst")])
def test_members_of_different_sizes_match_the_dense_trace(mode, rule):
    bound, rows = oracle_problem(mode, [(3, 20), (2, 14)], rule=rule)
    weights = weights_for(bound)
    assert value(bound, weights) == pytest.approx(dense.value(rows, weights, rule), rel=1e-10)


def test_every_support_meets_every_set_of_maps():
    maps, supports = [MAPS, dense.random_complex(5, 1, *SHAPE)], [SUPPORT, random_support(1, 9)]
    bound = oracle_bound(
        [cartesian_encoding(m) for m in maps], supports, make_candidates(SHAPE), transform=Wavelet()
    )
    weights = weights_for(bound)
    expected = [
        dense.value([dense.oracle_rows(m, s, "points")], weights) for s in supports for m in maps
    ]
    np.testing.assert_allclose(jax.jit(Bound.values)(bound, weights), expected, rtol=1e-10)


def test_variance_map_and_region_of_interest():
    roi = np.random.default_rng(0).uniform(size=SHAPE)
    bound = oracle_bound(
        cartesian_encoding(MAPS), SUPPORT, make_candidates(SHAPE), transform=Wavelet(), roi=roi
    )
    weights = weights_for(bound)
    covariance = np.linalg.inv(dense.fisher(dense.oracle_rows(MAPS, SUPPORT, "points"), weights))
    variances = np.diag(ATOMS @ covariance @ ATOMS.T).real.reshape(SHAPE)
    np.testing.assert_allclose(jax.jit(Bound.variance_map)(bound, weights)[0], variances)
    assert value(bound, weights) == pytest.approx(np.sum(roi * variances))


def test_d_optimality_is_the_log_determinant():
    bound, rows = oracle_problem("points", [(3, 20), (2, 14)], criterion=DOptimal())
    weights = weights_for(bound)
    expected = dense.value(rows, weights, cost=lambda f: -np.linalg.slogdet(f)[1])
    assert value(bound, weights) == pytest.approx(expected)


def test_a_singular_bound_is_infinite_not_nan():
    bound, _ = oracle_problem("points")
    assert value(bound, np.arange(128.0) < 5) == np.inf


def fine_grid():
    rows, columns = (np.sinc((np.arange(n) - n // 2) / n) for n in (10, 20))
    matrix = dense.encoding_matrix(MAPS, (10, 20)) * np.outer(rows, columns)[..., None]
    return cartesian_encoding(MAPS, grid=(10, 20), voxel="rect"), matrix


def radial():
    k = np.asarray(radial_trajectory(12, 16))
    waves = np.exp(-2j * np.pi * (k[0][..., None] * ROW + k[1][..., None] * COLUMN))
    encoding = noncartesian_encoding(k, MAPS, tolerance=1e-9)
    return encoding, waves * MAPS.reshape(2, 1, 1, -1) / np.sqrt(128)


def b0():
    field, times = np.random.default_rng(0).normal(0, 30, SHAPE), np.linspace(0, 0.004, 8)
    phase = np.exp(-2j * np.pi * times[:, None, None] * field.ravel())
    encoding = off_resonance(cartesian_encoding(MAPS), field, times, tolerance=1e-9)
    return encoding, dense.encoding_matrix(MAPS) * phase


@pytest.mark.parametrize("physics", [fine_grid, radial, b0])
def test_other_physics_match_their_dense_matrices(physics):
    encoding, matrix = physics()
    bound = oracle_bound(
        encoding, SUPPORT, make_candidates(encoding.sample_shape, "lines"), transform=Wavelet()
    )
    weights = weights_for(bound)
    expected = dense.value([dense.grouped(matrix @ ATOMS, "lines")], weights)
    assert value(bound, weights) == pytest.approx(expected, rel=1e-6)


def test_periodic_groups_share_one_weight():
    candidates = make_candidates(SHAPE, period=(4, 4))
    bound = oracle_bound(cartesian_encoding(MAPS), SUPPORT, candidates, transform=Identity())
    weights = weights_for(bound)
    rows = dense.grouped(dense.encoding_matrix(MAPS)[..., SUPPORT], "points")
    expected = dense.value([rows], np.tile(weights.reshape(4, 4), (2, 4)).ravel())
    assert value(bound, weights) == pytest.approx(expected)


def test_gradients_in_weights_maps_and_positions_match_finite_differences():
    candidates = make_candidates((16, 12), "lines")

    def trace(weights, maps, angles):
        encoding = noncartesian_encoding(radial_trajectory(12, 16, angles), maps, tolerance=1e-10)
        return oracle_bound(encoding, SUPPORT, candidates, transform=Wavelet()).value(weights)

    point = (np.linspace(0.3, 1, 12), MAPS, np.linspace(0.1, 3, 12))
    both = jax.jit(jax.value_and_grad(trace, (0, 1, 2)))
    for index, gradient in enumerate(both(*point)[1]):
        step = dense.random_complex(index, *gradient.shape) * 1e-6
        step = step if index == 1 else step.real
        ends = [
            both(*(x + sign * step if i == index else x for i, x in enumerate(point)))[0]
            for sign in (1, -1)
        ]
        assert np.sum(gradient * step).real == pytest.approx(float(ends[0] - ends[1]) / 2, rel=1e-4)


def test_the_three_ways_to_size_a_support():
    image = np.array([[3.0, 0, -4], [0, 12j, 0]])
    for rule in ({"fraction": 0.34}, {"count": 2}, {"error": 3.01 / 13}):
        assert list(select_support(image * 1e-9, Identity(), **rule)) == [2, 4]
    assert len(select_support(image, Identity(), error=2.99 / 13)) == 3


@pytest.mark.parametrize(("image", "cause"), [([[np.nan, 1]], "NaN"), ([[0, 0]], "all zeros")])
def test_unusable_exemplars_are_refused(image, cause):
    with pytest.raises(InputError, match=cause):
        select_support(image, Identity(), count=1)


def test_atoms_that_the_coils_cannot_see_are_dropped():
    maps = np.where(np.arange(16) < 10, np.exp(1j * np.angle(MAPS)), 0)
    kept = independent_support(
        cartesian_encoding(maps), Identity(), SUPPORT, make_candidates(SHAPE)
    )
    assert list(kept) == [index for index in SUPPORT if index % 16 < 10] != list(SUPPORT)


def test_dependent_atoms_of_a_frame_are_dropped():
    frame, candidates = UndecimatedHaar(1), make_candidates(SHAPE)
    encoding, support = cartesian_encoding(image_shape=SHAPE), np.arange(0, 512, 3)
    kept = independent_support(encoding, frame, support, candidates)
    atoms = np.asarray(frame.synthesize(np.eye(512)[kept].reshape(-1, 4, *SHAPE))).reshape(-1, 128)
    assert 64 < len(kept) == np.linalg.matrix_rank(atoms) < len(support)
    bound = oracle_bound(encoding, kept, candidates, transform=frame)
    assert value(bound, np.ones(128)) == pytest.approx(dense.trace(atoms @ atoms.T))


def test_slabs_are_the_diagonal_blocks_when_the_coils_do_not_vary_along_the_readout():
    shape = (21, 12)
    maps = np.broadcast_to(dense.random_complex(0, 3, 1, 12), (3, *shape)) / np.sqrt(6)
    support = np.random.default_rng(0).choice(21 * 12, 41, replace=False)
    wavelet = Wavelet("db2", 2)
    bound = oracle_bound(
        cartesian_encoding(maps), support, make_candidates(shape, "lines"), transform=wavelet
    )
    weights = jnp.asarray(weights_for(bound))
    true_value = jax.jit(lambda part: part.values_of(part.fisher(weights))[0])
    assert true_value(slabs(bound, 1)) == pytest.approx(value(bound, weights))
    halves = slabs(bound, 2)
    # Knowing the other slab can only help.
    assert 0.8 * value(bound, weights) < true_value(halves) < value(bound, weights)
    _, slopes = jax.jit(lambda part: part.slopes_of(part.fisher(weights)))(halves)
    assert slopes[0] @ weights == pytest.approx(-true_value(halves))  # Homogeneity of degree -1.


def test_triangular_inverse_by_halves():
    lower = np.tril(dense.random_complex(0, 601, 601)) / 40 + np.eye(601)
    np.testing.assert_allclose(jax.jit(invert_lower)(lower) @ lower, np.eye(601), atol=1e-12)


def test_the_variance_map_has_the_gradient_of_the_trace():
    bound, _ = oracle_problem("points")
    weights = weights_for(bound)
    summed = jax.jit(jax.grad(lambda w: bound.variance_map(w).sum()))(weights)
    np.testing.assert_allclose(summed, jax.jit(jax.grad(bound.value))(weights))


def test_a_batch_of_large_inverses_is_solved_one_at_a_time():
    # Batched solves that run side by side deadlock XLA's thread pool on two cores.
    lowers = np.tril(dense.random_complex(0, 3, 310, 310)) / 40 + np.eye(310)[None]
    batched = jax.jit(jax.vmap(invert_lower))
    assert "3x155x155" not in batched.lower(lowers).as_text()
    np.testing.assert_allclose(batched(lowers), np.linalg.inv(lowers), atol=1e-12)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from oedipus_jax import InputError
from oedipus_jax.bounds import make_candidates
from oedipus_jax.data import simulate_coils
from oedipus_jax.search import error_table, mirror_kernel, pair_kernel, place, water_fill
from oedipus_jax.search.waterfill._table import DENSITIES, SNRS

SHAPE = (15, 21)
ROW, COLUMN = np.indices(SHAPE) - np.array(SHAPE)[:, None, None] // 2
ENVELOPE = 0.05 + np.exp(-((ROW / 5) ** 2) - ((COLUMN - 1) / 6) ** 2)
POWER = 1e3 / (1 + ROW**2 + (COLUMN - 0.3) ** 2) ** 1.3
MAPS = simulate_coils(SHAPE, 3)
MODES = ["points", "lines"]


def density_of(candidates, count, power=POWER, envelope=ENVELOPE, maps=MAPS):
    return water_fill(power, power, error_table(envelope, maps, candidates), candidates, count)


def test_kernels_are_the_squared_covariances_of_samples():
    random, shape = np.random.default_rng(0), (48, 48)
    envelope, maps = random.random(shape), simulate_coils(shape, 2)
    coherence = 0.8 * np.exp(1j * np.linspace(0, 2, 48))[None] * np.ones(shape)
    row, column = np.indices(shape) / 48

    def rows(k):
        return (maps * np.exp(-2j * np.pi * (k[0] * row + k[1] * column))[None]).reshape(2, -1)

    def squared(left, variances, right):
        return np.sum(np.abs(left * variances.ravel()[None] @ right.T) ** 2)

    points = make_candidates(shape)
    pair, mirror = (
        pair_kernel(envelope, maps, points),
        mirror_kernel(envelope, coherence, maps, points),
    )
    here = np.array([5, -3])
    unit = squared(rows(here), envelope, rows(here).conj())
    for offset in np.array([(0, 0), (1, 0), (-2, 1), (7, -7)]):
        at = tuple(offset + 7)
        direct = squared(rows(here + offset), envelope, rows(here).conj())
        opposite = squared(rows(offset - here), envelope * coherence, rows(here))
        np.testing.assert_allclose([pair[at], mirror[at]], np.array([direct, opposite]) / unit)


def test_the_table_is_the_posterior_variance_of_a_fully_sampled_tile():
    random = np.random.default_rng(1)
    envelope, roi = random.random((2, 12, 12))
    maps = simulate_coils((12, 12), 3) * (0.5 + random.random((1, 12, 12)))
    table = error_table(envelope, maps, make_candidates((12, 12)), spread=0, roi=roi)
    fourier = np.kron(*[np.fft.fft(np.eye(12), norm="ortho")] * 2)
    encoding = np.concatenate([fourier * coil.ravel() for coil in maps])
    prior = envelope.ravel() / np.mean(envelope * np.sum(np.abs(maps) ** 2, 0))
    for index in (0, 10, 24):
        information = SNRS[index] * encoding.conj().T @ encoding + np.diag(1 / prior)
        variance = np.diag(np.linalg.inv(information)).real
        expected = roi.ravel() @ variance / (roi.ravel() @ prior)
        np.testing.assert_allclose(table[-1, index], expected, rtol=1e-6)


def test_one_uniform_channel_learns_only_what_it_samples():
    table = error_table(np.ones(SHAPE), None, make_candidates(SHAPE, "lines"), spread=0)
    np.testing.assert_allclose(table, 1 - np.outer(DENSITIES, SNRS / (1 + SNRS)), atol=1e-7)


def test_the_density_is_nearly_the_linear_programmes():
    lines = make_candidates(SHAPE, "lines")
    table, snr = np.asarray(error_table(ENVELOPE, MAPS, lines)), np.full(SHAPE, SNRS[16])
    power, size = POWER.sum(0), len(lines)
    best = linprog(
        np.outer(power, table[:, 16]).ravel(),
        A_eq=np.vstack([np.kron(np.eye(size), np.ones(13)), np.tile(DENSITIES, size)]),
        b_eq=[*[1] * size, 6],
    )
    density = water_fill(POWER, snr, table, lines, 6)
    assert best.fun <= power @ np.interp(density, DENSITIES, table[:, 16]) < 1.15 * best.fun


@pytest.mark.parametrize("mode", MODES)
def test_the_density_has_the_gradient_of_finite_differences(mode):
    candidates, random = make_candidates(SHAPE, mode, calib=2), np.random.default_rng(2)
    weights = random.normal(size=len(candidates))

    @jax.jit
    def slope_and_value(*inputs):
        count = len(candidates) // 3
        return jax.value_and_grad(lambda x: weights @ density_of(candidates, count, *x))(inputs)

    inputs = POWER, ENVELOPE, MAPS
    gradients = slope_and_value(*inputs)[1]
    for index, values in enumerate(inputs):
        step = 1e-6 * values * random.normal(size=values.shape) * (1 + 1j if index == 2 else 1)
        ahead, behind = (
            slope_and_value(*inputs[:index], values + sign * step, *inputs[index + 1 :])[0]
            for sign in (1, -1)
        )
        expected = (ahead - behind) / 2
        np.testing.assert_allclose(np.sum(gradients[index] * step).real, expected, rtol=1e-3)
    # A flat envelope under equal coils repeats every eigenvalue; a masked one has zeros.
    for envelope in (np.ones(SHAPE), 1.0 * (ENVELOPE > 0.3)):
        gradients = slope_and_value(POWER, envelope, np.ones_like(MAPS))[1]
        assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_the_worst_case_favours_the_member_with_more_error():
    points = make_candidates(SHAPE)
    powers = np.stack([np.roll(POWER, -5, 1), 0.2 * np.roll(POWER, 5, 1)])
    tables = jnp.stack([error_table(ENVELOPE, maps, points) for maps in (MAPS, None)])
    snr = np.full(powers.shape, SNRS[16])

    def errors(rule):
        density = water_fill(powers, snr, tables, points, 40, rule=rule)
        shares = [np.interp(density, DENSITIES, table[:, 16]) for table in tables]
        return np.sum(powers.reshape(2, -1) * shares, 1)

    mean, worst = errors("mean"), errors("worst")
    assert worst.max() < mean.max() and mean.sum() < worst.sum()


@pytest.mark.parametrize("mode", MODES)
def test_counts_are_exact_and_constraints_hold_in_one_compilation(mode):
    candidates = make_candidates(
        SHAPE, mode, calib=3, allowed=COLUMN < 8, elliptical=mode == "points"
    )
    allowed, forced = np.asarray(candidates.allowed), np.asarray(candidates.forced)
    kernel = pair_kernel(ENVELOPE, MAPS, candidates)
    mirror = mirror_kernel(ENVELOPE, np.ones(SHAPE), MAPS, candidates)
    least, most, compiled = int(forced.sum()), candidates.total, place._cache_size()
    for count in (least, least + 1, most // 3, most - 1, most):
        density = density_of(candidates, count)
        np.testing.assert_allclose(density.sum(), count)
        assert (density[forced] == 1).all() and not density[~allowed].any()
        for given in (density, 0 * density, 1 + 0 * density):
            chosen = np.asarray(place(given, kernel, candidates, count, mirror=mirror, echo=4.5))
            assert chosen.sum() == count and chosen[forced].all() and not chosen[~allowed].any()
    assert place._cache_size() == compiled + 1


def test_no_single_move_lowers_the_dense_energy():
    points, echo = make_candidates(SHAPE), np.array([0.5, -2.0])
    kernel = np.asarray(pair_kernel(ENVELOPE, MAPS, points))
    mirror = np.asarray(mirror_kernel(ENVELOPE, np.exp(0.3j * ROW), MAPS, points))
    density = np.full(len(points), 45 / len(points))
    chosen = np.asarray(place(density, kernel, points, 45, mirror=mirror, echo=echo))
    k = np.stack([ROW.ravel(), COLUMN.ravel()])
    gaps = k[:, :, None] - k[:, None]
    sums = k[:, :, None] + k[:, None] - (2 * echo).astype(int)[:, None, None]
    matrix = np.pad(kernel, 30)[tuple(gaps + 37)] + np.pad(mirror, 30)[tuple(sums + 37)]
    field = matrix @ (chosen - density)
    for old, new in itertools.product(np.flatnonzero(chosen), np.flatnonzero(~chosen)):
        if np.abs(gaps[:, old, new]).max() <= 3:
            own = (matrix[old, old] + matrix[new, new]) / 2 - matrix[old, new]
            assert field[new] - field[old] + own > -2e-4


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_single_precision_takes_any_scale(scale):
    lines = make_candidates(SHAPE, "lines")
    expected = density_of(lines, 7)
    with jax.enable_x64(False):
        table = error_table(scale**2 * ENVELOPE, scale * MAPS, lines)
        density = water_fill(scale**2 * POWER, POWER.copy(), table, lines, 7)
        chosen = place(density, pair_kernel(scale**2 * ENVELOPE, scale * MAPS, lines), lines, 7)
    assert density.dtype == np.float32 and np.count_nonzero(chosen) == 7
    np.testing.assert_allclose(density, expected, atol=2e-3)


def test_bad_shapes_are_refused():
    points = make_candidates(SHAPE)
    with pytest.raises(InputError, match="one grid"):
        pair_kernel(ENVELOPE.T, MAPS, points)
    with pytest.raises(InputError, match="period"):
        error_table(ENVELOPE, MAPS, make_candidates(SHAPE, period=(5, 7)))
    with pytest.raises(InputError, match="leading axis"):
        water_fill(POWER[None], POWER, np.ones((13, 25)), points, 9)
    with pytest.raises(InputError, match="2 odd sides"):
        place(np.ones(len(points)), np.ones(3), points, 9)

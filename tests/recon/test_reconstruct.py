import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

from oedipus_jax import operators as ops
from oedipus_jax._errors import InputError
from oedipus_jax.data import demo_scan
from oedipus_jax.recon import Sparsity, default_lam, nrmse, reconstruct, zero_filled
from oedipus_jax.recon._penalties import resolve_penalty

SHAPE = (16, 8)
TIGHT = {"iterations": 3000, "tolerance": 1e-9}
rng = np.random.default_rng(0)


def noise(*shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def fourier(images):
    shifted = np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho")
    return np.fft.fftshift(shifted, (-2, -1))


IMAGE = np.zeros(SHAPE, complex)
IMAGE[3:12, 1:6], IMAGE[6:9, 3:7] = 1, 0.5 + 0.5j
MAPS = 0.6 + 0.3 * noise(2, *SHAPE)
SAMPLES = fourier(MAPS * IMAGE) + 0.03 * noise(2, *SHAPE)
MASK = rng.random(SHAPE) < 0.35
MASK[7:10, 3:6] = True
WEIGHTS = MASK * rng.uniform(0.5, 1.5, SHAPE)
ENCODING = ops.cartesian_encoding(MAPS)
PIXELS = np.eye(IMAGE.size).reshape(-1, *SHAPE)
ROWS = (np.sqrt(WEIGHTS) * fourier(MAPS * PIXELS[:, None])).reshape(IMAGE.size, -1).T
DATA = (np.sqrt(WEIGHTS) * SAMPLES).ravel()


def wavelet_of(images, name, levels):
    low, bands = images, []
    for _ in range(levels):
        low, details = pywt.dwt2(low, name, "periodization")
        bands += details
    return np.hstack([band.reshape(len(images), -1) for band in (low, *bands)])


def penalty_matrix(penalty):
    """(members of a group, groups, pixels)."""
    if penalty == "tv":
        return np.stack([(np.roll(PIXELS, -1, a) - PIXELS).reshape(128, -1).T for a in (1, 2)])
    if penalty == "invariant-wavelet":  # Literally the mean over every distinct shift.
        shifted = [np.roll(PIXELS, shift, (1, 2)) for shift in np.ndindex(4, 4)]
        return np.hstack([wavelet_of(pixels, "db2", 2) for pixels in shifted]).T[None] / 16
    return wavelet_of(PIXELS, "db4", 3).T[None]


@functools.cache
def primal_dual(penalty, lam):
    """The objective, and its minimiser by Chambolle and Pock's method on dense matrices."""
    psi = penalty_matrix(penalty).astype(complex)
    inverse = np.linalg.inv(np.eye(128) + 2 * ROWS.conj().T @ ROWS)
    target = 2 * ROWS.conj().T @ DATA
    step = 1 / np.linalg.norm(psi.reshape(-1, 128), 2) ** 2
    image, ahead, dual = np.zeros(128), np.zeros(128), 0
    for _ in range(1000):  # einsum, because threaded BLAS crawls on small products when busy.
        dual = dual + np.einsum("mgp,p->mg", psi, ahead) * step
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0) / lam)
        new = np.einsum("pq,q->p", inverse, image - np.einsum("mg,mgp->p", dual, psi) + target)
        image, ahead = new, 2 * new - image

    def objective(x):
        x = np.ravel(x)
        return np.linalg.norm(ROWS @ x - DATA) ** 2 + lam * np.linalg.norm(psi @ x, axis=0).sum()

    return objective, image.reshape(SHAPE)


@pytest.mark.parametrize("penalty", ["wavelet", "invariant-wavelet", "tv"])
@pytest.mark.parametrize("warm_start", [True, False])
def test_reaches_the_objective_of_an_independent_solver(penalty, warm_start):
    objective, expected = primal_dual(penalty, 0.05)
    options = {"iterations": 3000, "tolerance": 1e-7, "warm_start": warm_start}
    result = reconstruct(ENCODING, SAMPLES, WEIGHTS, penalty=penalty, lam=0.05, **options)
    assert result.converged
    assert result.objective == pytest.approx(objective(result.image), rel=1e-9)
    assert result.objective == pytest.approx(objective(expected), rel=5e-4)
    assert nrmse(result.image, expected) < 2e-3


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (7, 5)])
def test_the_invariant_wavelet_is_a_parseval_frame_at_any_size(shape):
    penalty, pixels = resolve_penalty("invariant-wavelet"), np.eye(np.prod(shape), dtype=complex)
    bands = jax.jit(jax.vmap(penalty.analyze))(pixels.reshape(-1, *shape))
    back = jax.jit(jax.vmap(lambda own: penalty.adjoint(own, shape)))(bands)
    atoms = np.reshape(bands, (len(pixels), -1))
    np.testing.assert_allclose(atoms @ atoms.conj().T, pixels, atol=1e-12)
    np.testing.assert_allclose(back.reshape(pixels.shape), pixels, atol=1e-12)


def test_the_invariant_wavelet_follows_a_shift_at_an_odd_size():
    scan = demo_scan((33, 29), coils=2)
    mask = np.random.default_rng(0).random(scan.shape) < 0.35
    mask[13:20, 11:18] = True

    def solve(shift):
        maps, image = (jnp.roll(x, (shift, 2 * shift), (-2, -1)) for x in (scan.maps, scan.image))
        encoding = ops.cartesian_encoding(maps)
        result = reconstruct(
            encoding, encoding.forward(image), mask, penalty="invariant-wavelet", lam=5e-3
        )
        return jnp.roll(result.image, (-shift, -2 * shift), (0, 1))

    with jax.enable_x64(False):
        still, moved = jax.jit(jax.vmap(solve))(np.arange(2))
    assert still.dtype == np.complex64
    assert nrmse(moved, still) < 2e-3  # The plain wavelet's two images differ by over 5%.


def test_a_transform_that_is_not_an_isometry():
    @ops.pytree
    class Doubled:
        def analyze(self, image):
            return 2j * ops.Wavelet().analyze(image)

    result = reconstruct(ENCODING, SAMPLES, WEIGHTS, penalty=Sparsity(Doubled()), lam=0.025)
    assert nrmse(result.image, primal_dual("wavelet", 0.05)[1]) < 5e-3


def test_plain_sense_is_the_least_norm_solution_and_zero_filling_the_adjoint():
    result = reconstruct(ENCODING, SAMPLES, WEIGHTS, penalty="none", **TIGHT)
    assert result.converged and result.lam == 0
    np.testing.assert_allclose(result.image.ravel(), np.linalg.pinv(ROWS, 1e-10) @ DATA, atol=1e-6)
    filled = zero_filled(ENCODING, SAMPLES, WEIGHTS)
    np.testing.assert_allclose(filled.ravel(), ROWS.conj().T @ DATA, atol=1e-12)


def test_report_and_edge_cases():
    assert not reconstruct(ENCODING, SAMPLES, MASK, lam=0.05, iterations=1).converged
    expected = reconstruct(ENCODING, SAMPLES, MASK).image
    holes = reconstruct(ENCODING, np.where(MASK, SAMPLES, np.nan), MASK)
    np.testing.assert_allclose(holes.image, expected, atol=1e-12)
    silent = reconstruct(ENCODING, 0 * SAMPLES, MASK)
    assert silent.converged and not silent.image.any()
    unpenalised = reconstruct(ENCODING, SAMPLES, np.ones(SHAPE), lam=0)
    assert nrmse(unpenalised.image, IMAGE) < 0.08
    assert abs(reconstruct(ENCODING, SAMPLES, MASK, lam=1e3).image).max() < 0.01


@pytest.mark.parametrize(("data_scale", "map_scale"), [(1e-8, 1), (1e4, 1), (1e-8, 1e-8), (1, 1e4)])
def test_single_precision_at_any_scale(data_scale, map_scale):
    expected = reconstruct(ENCODING, SAMPLES, MASK)
    with jax.enable_x64(False):
        encoding = ops.cartesian_encoding(MAPS * map_scale)
        result = reconstruct(encoding, SAMPLES * data_scale, MASK)
    assert result.image.dtype == np.complex64 and result.converged
    assert float(result.lam) / data_scale / map_scale == pytest.approx(
        float(expected.lam), rel=0.05
    )
    assert nrmse(np.asarray(result.image) * (map_scale / data_scale), expected.image) < 5e-3


def test_masks_share_a_compilation_and_can_be_mapped():
    @ops.pytree
    class Counted(ops.CartesianEncoding):
        def forward(self, image):
            traces.append(None)
            return super().forward(image)

    traces, encoding = [], Counted(ENCODING.maps, SHAPE)
    masks, lams = np.stack([MASK, ~MASK]), np.array([0.05, 0.01])
    first = reconstruct(encoding, SAMPLES, MASK, penalty="tv", lam=0.05)
    traces.clear()
    second = reconstruct(encoding, SAMPLES, 1.0 * ~MASK, penalty="tv", lam=lams[1])
    assert not traces
    both = jax.vmap(lambda m, lam: reconstruct(ENCODING, SAMPLES, m, penalty="tv", lam=lam))
    chex.assert_trees_all_close(both(masks, lams).image, jnp.stack([first.image, second.image]))


@pytest.mark.parametrize("penalty", ["wavelet", "invariant-wavelet", "tv", "none"])
def test_gradients_match_finite_differences(penalty):
    def loss(weights, lam, maps, samples):
        lam = None if penalty == "none" else lam
        encoding = ops.cartesian_encoding(maps)
        result = reconstruct(encoding, samples, weights, penalty=penalty, lam=lam, **TIGHT)
        return nrmse(result.image, IMAGE)

    # Plain SENSE has a derivative only where its solution is unique.
    point = (WEIGHTS + 0.2 * (penalty == "none"), 0.05, MAPS, SAMPLES)
    gradients = jax.jit(jax.grad(loss, range(4)))(*point)
    for index, gradient in enumerate(gradients):
        # One-sided, so that it also covers the weights that are zero.
        direction = 1e-6 * (rng.random(gradient.shape) if index < 2 else noise(*gradient.shape))
        moved = [value + direction if i == index else value for i, value in enumerate(point)]
        expected = float(loss(*moved) - loss(*point))
        assert np.sum(gradient * direction).real == pytest.approx(expected, rel=0.01, abs=1e-14)


def test_a_gradient_stores_nothing_per_iteration():
    def stored(iterations):
        def image(weights):
            options = {"penalty": "tv", "lam": 0.05, "iterations": iterations}
            return reconstruct(ENCODING, SAMPLES, weights, **options).image

        residuals = jax.eval_shape(lambda weights: jax.vjp(image, weights)[1], WEIGHTS)
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert 0 < stored(1000) == stored(2) < 100 * SAMPLES.size


def test_default_lam_follows_the_noise_whether_given_or_not():
    full, found = np.ones(SHAPE), []
    for std in (0.02, 0.2):
        samples = fourier(MAPS * IMAGE) + std * noise(2, *SHAPE)
        found.append(default_lam(ENCODING, samples, full))
        assert 0.7 < found[-1] / default_lam(ENCODING, samples, full, noise_std=std) < 1.3
    assert found[1] > 4 * found[0]


def test_radial_reconstruction():
    pytest.importorskip("nufftax")
    encoding = ops.noncartesian_encoding(ops.radial_trajectory(12, 32), MAPS)
    samples = jax.jit(lambda image: encoding.forward(image))(IMAGE)
    result = reconstruct(encoding, samples, np.ones((32, 12), bool), penalty="tv", lam=1e-3)
    assert nrmse(result.image, IMAGE) < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": MASK.T}, "shape"),
        ({"weights": 0 * MASK}, "empty"),
        ({"weights": -WEIGHTS}, "negative"),
        ({"samples": SAMPLES[0]}, "coil"),
        ({"samples": SAMPLES[:1]}, "1 coils"),
        ({"samples": SAMPLES * np.nan}, "NaN"),
        ({"lam": -1}, "lam"),
        ({"lam": np.ones(2)}, "vmap"),
        ({"noise_std": np.nan}, "noise_std"),
        ({"iterations": 0}, "iterations"),
        ({"penalty": "l2"}, "Unknown penalty"),
        ({"penalty": ops.Wavelet()}, "Sparsity"),
        ({"penalty": "none", "lam": 1.0}, "takes no `lam`"),
        ({"encoding": ops.cartesian_encoding(MAPS * np.nan)}, "maps"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**{"encoding": ENCODING, "samples": SAMPLES, "weights": MASK, **change})

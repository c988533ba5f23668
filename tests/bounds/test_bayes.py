import dense
import jax
import numpy as np
import pytest
from problems import SHAPE

from oedipus_jax.bounds import (
    Bound,
    Prior,
    bayes_bound,
    estimate_prior,
    local_blocks,
    make_candidates,
    probe_trace,
)
from oedipus_jax.bounds._bayes import probe_variance_map
from oedipus_jax.data import demo_scan
from oedipus_jax.operators import Wavelet, cartesian_encoding
from oedipus_jax.search import LocalTracker, baselines, select

value = jax.jit(Bound.value)
SCAN = demo_scan((24, 16), coils=2)


def posterior(maps, prior_covariance, precision):
    rows = dense.encoding_matrix(maps).reshape(-1, maps[0].size)
    weights = np.tile(np.ravel(precision), len(maps))
    return np.linalg.inv(
        rows.conj().T @ (weights[:, None] * rows) + np.linalg.inv(prior_covariance)
    )


def test_any_prior_gives_the_dense_posterior():
    maps, rng = dense.random_complex(0, 2, *SHAPE), np.random.default_rng(0)
    variances, mask = rng.uniform(0.01, 2, SHAPE), rng.uniform(size=SHAPE) < 0.3
    bound = bayes_bound(
        cartesian_encoding(maps), Prior(Wavelet(), variances), make_candidates(SHAPE), noise_std=0.2
    )
    basis = dense.wavelet_matrix(SHAPE)
    expected = posterior(maps, basis.T @ np.diag(variances.ravel()) @ basis, mask / 0.2**2)
    assert value(bound, mask) == pytest.approx(np.trace(expected).real / 0.2**2)


def scan_bound(mode):
    candidates = make_candidates(SCAN.shape, mode)
    prior = estimate_prior(SCAN.image)
    return bayes_bound(
        cartesian_encoding(SCAN.maps), prior, candidates, noise_std=0.02, mismatch=0.05
    ), prior


def test_the_estimated_prior_with_mismatch_and_its_probes():
    bound, prior = scan_bound("points")
    mask = baselines.poisson_disc(bound.candidates, 96, 1.0)
    fourier, gain = np.kron(dense.dft(24), dense.dft(16)), np.ravel(prior.transform.gain)
    factor = fourier.conj().T @ (gain[:, None] * fourier) * np.sqrt(np.ravel(prior.variances))[None]
    covariance = posterior(
        SCAN.maps, factor @ factor.conj().T, mask / (0.02**2 + (0.05 * gain) ** 2)
    )
    variances = np.diag(covariance).real.reshape(SCAN.shape) / 0.02**2
    assert value(bound, mask) == pytest.approx(variances.sum())

    estimate, error = probe_trace(bound, mask, jax.random.key(0), 40)
    assert abs(estimate[0] - variances.sum()) < 3 * error[0] < 0.05 * variances.sum()
    draws = probe_variance_map(bound, mask, jax.random.key(0), 100)[0]
    assert np.linalg.norm(draws - variances) < 0.15 * np.linalg.norm(variances)


def test_the_prior_follows_the_exemplar_and_not_its_scale():
    prior, scaled = estimate_prior(SCAN.image), estimate_prior(SCAN.image * 1e-8)
    np.testing.assert_allclose(scaled.transform.gain, prior.transform.gain * 1e-8)
    np.testing.assert_allclose(scaled.variances, prior.variances)
    assert np.sum(prior.transform.gain**2) == pytest.approx(
        np.sum(np.abs(SCAN.image) ** 2), rel=0.4
    )


@pytest.mark.parametrize(("mode", "count"), [("points", 80), ("lines", 5)])
def test_local_blocks_design_for_the_true_bound(mode, count):
    bound, _ = scan_bound(mode)
    candidates, tracker = bound.candidates, LocalTracker(local_blocks(bound, tile=12))
    state = jax.jit(select)(tracker, count, candidates.forced)
    true_value = value(bound, state.track.active)
    assert state.count == count
    assert state.track.value == pytest.approx(jax.jit(tracker.start)(state.track.active).value)
    assert state.track.value == pytest.approx(float(true_value), rel=0.35)
    rivals = [baselines.poisson_disc(candidates, count, power) for power in baselines.EXPONENTS]
    assert true_value <= 1.01 * min(value(bound, rival) for rival in rivals)

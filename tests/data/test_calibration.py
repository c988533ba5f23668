from dataclasses import replace

import numpy as np
import pytest
from data.makers import error, fft, head, ifft, load_cfl, noise, rss, run, save_cfl

from oedipus_jax._errors import InputError
from oedipus_jax.data import (
    Scan,
    compress_coils,
    crop_scan,
    demo_scan,
    estimate_maps,
    noise_level,
    simulate_coils,
    whiten,
)

MIXING = np.array([[1, 0, 0], [0.9j, 0.5, 0], [0.2, -1, 2]])


def agreement(maps, truth):
    """1 where two unit coil vectors differ by a phase only."""
    return np.abs(np.sum(maps.conj() * truth, axis=0))


def disc(shape, radius):
    rows, columns = (np.linspace(-1, 1, n) for n in shape)
    return np.hypot(rows[:, None], columns[None]) < radius


@pytest.mark.parametrize(
    ("shape", "coils"), [((64, 56), 8), ((33, 31), 2), ((16, 20), 4), ((201, 128), 4)]
)
def test_espirit_recovers_the_true_maps(shape, coils):
    scan = demo_scan(shape, coils)
    maps = estimate_maps(scan.kspace)
    np.testing.assert_allclose(rss(maps), 1)
    assert agreement(maps, scan.maps)[np.abs(scan.image) > 0.2].min() > 0.99
    np.testing.assert_allclose(estimate_maps(scan.kspace * 1e-8), maps, atol=1e-6)


def test_espirit_agrees_with_bart(tmp_path):
    scan = demo_scan((48, 40), 4)
    save_cfl(tmp_path / "k", np.moveaxis(scan.kspace, 0, -1)[:, :, None])
    run("bart", "ecalib", "-m1", "k", "maps", folder=tmp_path)
    theirs = np.moveaxis(np.squeeze(load_cfl(tmp_path / "maps")), -1, 0)
    assert agreement(estimate_maps(scan.kspace), theirs)[np.abs(scan.image) > 0.2].min() > 0.995


def test_dim_anatomy_leaves_no_hole_and_the_phase_is_smooth():
    shape = (64, 64)
    inside, truth = disc(shape, 0.8), simulate_coils(shape, 6)
    rows, columns = np.mgrid[-32:32, -32:32]
    truth = truth * np.exp(0.1j * rows + 0.002j * columns**2)
    kspace = fft(truth * (inside - 0.97 * disc(shape, 0.35))) + 0.002 * noise(6, *shape)
    maps = estimate_maps(kspace)
    assert agreement(maps, truth)[inside].min() > 0.99
    image = np.sum(maps.conj() * ifft(kspace), axis=0)
    assert np.abs(np.angle(image[inside])).max() < 0.5


def test_maps_need_a_calibration_region():
    kspace = head()
    kspace[..., 1::2] = 0
    with pytest.raises(InputError, match=r"50\.0%.*`maps`"):
        estimate_maps(kspace)


def test_whitening_by_a_noise_scan():
    data = np.tensordot(MIXING, noise(3, 60, 60), 1)
    white = whiten(data, MIXING @ noise(3, 20000, seed=1)).reshape(3, -1)
    covariance = np.cov(white)
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(3), atol=0.07)


def test_whitening_by_the_background():
    signal = fft(simulate_coils((96, 96), 3) * disc((96, 96), 0.6))
    white = whiten(signal + 0.01 * np.tensordot(MIXING, noise(3, 96, 96), 1))
    covariance = np.cov(ifft(white)[:, ~disc((96, 96), 0.6)])
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(3), atol=0.12)


def test_anatomy_is_not_mistaken_for_noise():
    scan = demo_scan((48, 40))
    kspace = fft(scan.maps * (1 + np.abs(scan.image)))
    np.testing.assert_array_equal(whiten(kspace), kspace)


def test_silent_and_duplicate_channels_are_not_amplified():
    def with_bad_channels(values):
        return np.stack([*values[:2], values[0], 0 * values[0], 1e-4 * values[2]])

    data = with_bad_channels(noise(3, 20, 20))
    white = whiten(data, with_bad_channels(noise(3, 4000, seed=1)))
    assert np.abs(white[3]).max() < 1e-12
    assert np.linalg.norm(white[4]) < 2 * np.linalg.norm(data[4])


def test_compression_is_the_best_of_its_rank():
    kspace = head(coils=8)
    values = np.linalg.svd(kspace.reshape(8, -1), compute_uv=False)
    np.testing.assert_allclose(np.linalg.norm(compress_coils(kspace, 3), axis=(1, 2)), values[:3])
    assert len(compress_coils(np.concatenate([kspace[:2]] * 3), 5)) == 2


@pytest.mark.parametrize("shape", [(48, 40), (47, 33)])
def test_cropping_keeps_the_centre_and_the_model(shape):
    scan = demo_scan()
    small = crop_scan(scan, shape)
    np.testing.assert_array_equal(
        small.kspace[:, shape[0] // 2, shape[1] // 2], scan.kspace[:, 48, 40]
    )
    np.testing.assert_allclose(rss(small.maps), 1)
    assert error(fft(small.maps * small.image), small.kspace) < 0.04  # the noise
    with pytest.raises(InputError, match="no larger"):
        crop_scan(small, (48, 41))


@pytest.mark.parametrize("scale", [1e-8, 1e4])
def test_noise_level_of_kspace_padded_kspace_and_an_image(scale):
    scan = demo_scan((128, 128))
    scan = replace(scan, image=scan.image * scale, kspace=scan.kspace * scale, noise_std=None)
    acquired = np.tile(np.arange(128) >= 30, (128, 1))
    padded = replace(scan, kspace=scan.kspace * acquired, acquired=acquired)
    for case in (scan, padded, Scan(scan.image)):
        assert noise_level(case) == pytest.approx(0.01 * scale, rel=0.15)
    assert noise_level(Scan(np.ones((32, 32)))) < 1e-12


def test_maps_from_a_centre_of_eight():
    scan, mask = demo_scan((64, 64), 2), np.zeros((64, 64), bool)
    mask[28:36, 28:36] = mask[::7, ::9] = True
    maps = estimate_maps(scan.kspace * mask, mask)
    assert agreement(maps, scan.maps)[np.abs(scan.image) > 0.2].min() > 0.97

"""Scans of which only the centre is fully sampled."""

import h5py
import numpy as np
import pytest
import scipy.io
from data.makers import (
    assert_same_data,
    error,
    fft,
    header_xml,
    ifft,
    lines,
    oversampled,
    save_cfl,
    save_ismrmrd,
)

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, Scan, demo_scan, estimate_maps, load_scans, save_scan
from oedipus_jax.data.prepare import sampled_centre

SHAPE = (96, 81)
TRUTH = demo_scan(SHAPE, 6)


def centre(rows, columns):
    mask = np.zeros(SHAPE, bool)
    mask[48 - rows // 2 :][:rows, 40 - columns // 2 :][:, :columns] = True
    return mask


def load(path, **options):
    (scan,) = load_scans(path, LoadOptions(prescan=True, **options))
    assert scan.prescan
    return scan


def assert_prescan(scan, mask):
    np.testing.assert_array_equal(scan.acquired, mask)
    assert scan.undersampled and not scan.kspace[:, ~mask].any()
    assert_same_data(scan, TRUTH.kspace * mask)
    # The maps must explain the whole scan, in the channels that whitening left.
    mixing = np.linalg.lstsq(TRUTH.kspace[:, mask].T, scan.kspace[:, mask].T)[0]
    images = ifft(np.tensordot(mixing.T, TRUTH.kspace, 1))
    assert error(scan.maps * np.sum(scan.maps.conj() * images, axis=0), images) < 0.09


def last(values):
    return np.moveaxis(values, 0, -1)


WRITERS = {
    "a.npy": np.save,
    "images.npy": lambda path, k: np.save(path, last(ifft(k)).astype(np.complex64)),
    "corner.npy": lambda path, k: np.save(path, np.fft.ifftshift(k, (1, 2))),
    "a.npz": lambda path, k: np.savez(path, 1e-8 * k),
    "a.mat": lambda path, k: scipy.io.savemat(path, {"x": last(k)}),
    "a.cfl": lambda path, k: save_cfl(path, last(k)[None]),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("sides", [(20, 20), (96, 20)])
def test_zero_filled_and_calibration_only_arrays(tmp_path, name, sides):
    mask, path = centre(*sides), tmp_path / name
    WRITERS[name](path, TRUTH.kspace * mask)
    assert_prescan(load(path), mask)
    assert "`prescan`" in load_scans(path)[0].notes[-1]
    WRITERS[name](path, TRUTH.kspace[:, mask].reshape(-1, *sides))
    assert_prescan(load(path, matrix=SHAPE), mask)
    assert "`matrix`" in load(path).notes[-1]
    with pytest.raises(InputError, match="`prescan`"):
        load_scans(path, LoadOptions(matrix=SHAPE))


def test_an_accelerated_scan_needs_the_option_and_keeps_its_mark(tmp_path):
    mask = centre(96, 16) | (np.arange(81) % 3 == 0)
    np.save(tmp_path / "a.npy", TRUTH.kspace * mask)
    with pytest.raises(InputError, match=r"46\.9%.*`prescan`"):
        load_scans(tmp_path / "a.npy")
    assert_prescan(scan := load(tmp_path / "a.npy"), mask)
    np.testing.assert_array_equal(sampled_centre(scan), centre(96, 17))
    save_scan(scan, tmp_path / "a.npz")
    (again,) = load_scans(tmp_path / "a.npz")
    for name in ("prescan", "image", "maps", "kspace", "acquired"):
        np.testing.assert_array_equal(getattr(again, name), getattr(scan, name))


def test_finished_scans_and_images_become_prescans(tmp_path):
    mask = centre(20, 20)
    np.savez(tmp_path / "a.npz", image=TRUTH.image, maps=TRUTH.maps, kspace=TRUTH.kspace * mask)
    assert_prescan(scan := load(tmp_path / "a.npz"), mask)
    assert error(scan.image, np.sum(TRUTH.maps.conj() * ifft(scan.kspace), axis=0)) < 1e-12
    np.save(tmp_path / "a.npy", np.abs(demo_scan((20, 20)).image))
    scan = load(tmp_path / "a.npy", matrix=SHAPE)
    np.testing.assert_array_equal(scan.acquired, mask)
    assert error(fft(scan.image), scan.kspace[0]) < 1e-12


@pytest.mark.parametrize("imaging", [range(0), range(0, 81, 3)], ids=["alone", "beside"])
def test_a_separate_reference_scan_is_the_centre(tmp_path, imaging):
    wide, mode = oversampled(TRUTH.kspace), "<calibrationMode>separate</calibrationMode>"
    xml = header_xml((192, 81), SHAPE, extra=f"<parallelImaging>{mode}</parallelImaging>")
    readouts = lines(wide, range(30, 50), flags=[20]) + lines(5 * wide, imaging)
    assert_prescan(load(save_ismrmrd(tmp_path / "a.h5", xml, readouts)), centre(96, 20))


def test_a_fastmri_file_with_its_mask(tmp_path):
    mask = centre(96, 16) | (np.arange(81) % 4 == 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = oversampled(TRUTH.kspace * mask)[None], mask[0]
        file["ismrmrd_header"] = header_xml((192, 81), SHAPE)
    assert_prescan(load(tmp_path / "a.h5"), mask)


@pytest.mark.parametrize("coils", [1, 6])
def test_a_centre_too_small_is_refused_with_its_size(tmp_path, coils):
    np.savez(tmp_path / "a.npz", kspace=TRUTH.kspace[:coils] * centre(96, 4))
    with pytest.raises(InputError, match="centre is 96x4"):
        load(tmp_path / "a.npz")


def test_a_sliver_is_not_the_centre():
    scan = Scan(TRUTH.image, acquired=centre(9, 12) | centre(96, 3))
    np.testing.assert_array_equal(sampled_centre(scan), centre(9, 12))
    assert not sampled_centre(Scan(TRUTH.image, acquired=~centre(1, 1))).any()
    assert sampled_centre(TRUTH).all()


def test_maps_from_a_masks_centre_when_the_peak_is_at_its_rim():
    mask = centre(12, 12)
    mask[54:70, 39:42] = True
    maps = estimate_maps(np.roll(TRUTH.kspace, 5, axis=1) * mask)
    assert np.abs(np.sum(maps.conj() * TRUTH.maps, axis=0))[np.abs(TRUTH.image) > 0.2].mean() > 0.98


@pytest.mark.parametrize(
    ("name", "sides"), [("bart/ksp", (20, 20)), ("ismrmrd/grappa2_1rep.h5", (256, 29))]
)
def test_public_accelerated_scans(shared_data, name, sides):
    found = sampled_centre(load(shared_data / "data" / name))
    assert (found.any(axis=1).sum(), found.any(axis=0).sum()) == sides

"""The layouts of public data sets, and other ways in which people store a scan."""

import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from data.makers import (
    assert_same_data,
    error,
    fft,
    head,
    header_xml,
    ifft,
    oversampled,
    save_cfl,
)
from PIL import Image

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, demo_scan, load_scans

SCAN = demo_scan((48, 40), 4)
K = SCAN.kspace
VIEWS = np.stack([SCAN.image[::-1], SCAN.image, SCAN.image[:, ::-1]])
IMAGES = np.stack([VIEWS, np.roll(VIEWS, 3, axis=1)])  # (time, slice, row, column)
SERIES = fft(IMAGES[:, :, None] * SCAN.maps[None, None])  # with coils before the rows
CHOP = (-1) ** np.indices(K.shape[1:]).sum(axis=0)


@pytest.fixture
def load(tmp_path):
    def load_one(options=None, **arrays):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(arrays)
        (scan,) = load_scans(tmp_path / "a.h5", LoadOptions(**options or {}))
        return scan

    return load_one


def last(values):
    return np.ascontiguousarray(np.moveaxis(values, -3, -1))


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": np.stack([K.real, K.imag])},
        {"x": np.stack([K.real, K.imag], axis=1)},
        {"x": np.stack([ifft(K).real, ifft(K).imag])},
        {"x": last(K).view(float)},
        {"x": last(np.concatenate([K.real, K.imag]))},
        {"k_re": K.real, "k_im": K.imag},
        {"rawReal": K.real, "rawImag": K.imag, "mask": np.eye(48)},
        {"data/r": K.real, "data/i": K.imag},
        {"x": np.rec.fromarrays([K.imag, K.real], names="Im,Re")},
    ],
    ids=range(9),
)
def test_real_and_imaginary_parts_are_found(load, arrays):
    assert_same_data(load(**arrays), K)


def test_half_of_complex_data_is_refused(load):
    with pytest.raises(InputError, match="imaginary part was not found"):
        load(kspace=K.real)
    with pytest.raises(InputError, match="More than one axis"):
        load(x=np.stack([K[:2].real, K[:2].imag]))
    assert_same_data(load({"coil_axis": 1}, x=np.stack([K[:2].real, K[:2].imag])), K[:2])


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (3, 4, 2, 1, 0)])
def test_a_fifth_axis_holds_frames(load, order):
    assert_same_data(load({"frame": 1}, x=SERIES.transpose(order)), SERIES[1, 1])


def test_a_series_is_never_taken_for_coils(load):
    echoes = SCAN.image * SCAN.maps
    assert load(x=echoes).coils == 4
    for options in ({"frame": 2}, {"slices": "2"}):
        np.testing.assert_allclose(load(options, series=echoes).image, echoes[2])


def test_calgary_campinas(load):
    assert_same_data(load(kspace=last(SERIES[0] * CHOP).astype("c8").view("f4")), SERIES[0, 1])


def test_cmrxrecon(load):
    assert_same_data(load({"frame": 1}, kspace_full=SERIES.transpose(3, 4, 2, 1, 0)), SERIES[1, 1])
    single = load(kspace_single_full=fft(IMAGES).transpose(2, 3, 1, 0))
    assert error(single.image, SCAN.image) < 1e-6


def test_skm_tea(load):
    maps = np.broadcast_to(last(SCAN.maps)[..., None], (3, 48, 40, 4, 1))
    scan = load({"frame": 1}, kspace=SERIES.transpose(1, 3, 4, 0, 2), maps=maps, target=IMAGES)
    assert error(scan.image, IMAGES[1, 1]) < 1e-6


def test_modl(load):
    maps = np.stack([SCAN.maps[::-1], SCAN.maps, SCAN.maps[::-1]])
    arrays = {"trnOrg": VIEWS, "trnCsm": maps, "trnMask": np.ones(VIEWS.shape, np.int8)}
    arrays |= {"tstOrg": VIEWS[:1], "tstCsm": maps[:1]}
    for options, index in (({}, 1), ({"variable": "tstOrg"}, 0)):
        scan = load(options, **arrays)
        np.testing.assert_array_equal(scan.image, VIEWS[index])
        np.testing.assert_array_equal(scan.maps, maps[index])


@pytest.mark.parametrize(
    ("store", "options"),
    [
        (lambda k: k * (-1) ** np.indices(k.shape)[2:].sum(axis=0), {}),
        (lambda k: np.fft.ifftshift(k, (2, 3)), {}),
        (lambda k: np.fft.ifftshift(k, (2, 3)), {"centring": "corner"}),
        (ifft, {"domain": "image"}),
        (last, {}),
        (lambda k: k.swapaxes(0, 1), {"coil_axis": 0}),
    ],
)
def test_repacked_fastmri(load, store, options):
    stored = store(np.stack([oversampled(k) for k in SERIES[0]]))
    scan = load(options, kspace=stored, ismrmrd_header=header_xml((96, 40), (48, 40)))
    assert_same_data(scan, SERIES[0, 1])


def test_fastmri_prostate_averages_take_turns(load):
    taken = (np.arange(40) + np.arange(3).reshape(3, 1, 1, 1, 1)) % 2
    arrays = {"kspace": SERIES[:1] * taken, "calibration_data": SERIES[0, ..., 14:26]}
    arrays["ismrmrd_header"] = header_xml((48, 40))
    assert_same_data(load(**arrays), SERIES[0, 1])
    with pytest.raises(InputError, match="undersampled"):
        load({"frame": 1}, **arrays)
    assert load({"frame": 1, "prescan": True}, **arrays).sampled_fraction == 12 / 40


def test_images_made_without_shifting_kspace(load):
    assert_same_data(load(x=ifft(K) * CHOP), K)
    assert error(load(x=SCAN.image * CHOP).image, SCAN.image) < 1e-6


def test_a_finished_scan_that_is_not_centred_gets_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", image=SCAN.image * CHOP)
    (scan,) = load_scans(tmp_path / "a.npz")
    np.testing.assert_array_equal(scan.image, SCAN.image * CHOP)
    assert any("not centred" in note for note in scan.notes)
    np.savez(tmp_path / "a.npz", image=SCAN.image, fov=[0.2, 0.02])
    assert "times as long" in load_scans(tmp_path / "a.npz")[0].notes[-1]


def test_positions_are_not_samples(tmp_path):
    spokes = np.outer(np.linspace(-0.5, 0.5, 64), np.exp(1.94j * np.arange(21)))
    components = np.stack([spokes.real, spokes.imag, 0 * spokes.real])
    np.save(tmp_path / "a.npy", spokes)
    np.save(tmp_path / "b.npy", components[:2].T)
    save_cfl(tmp_path / "c", 64 * components)
    for name in ("a.npy", "b.npy", "c.cfl"):
        with pytest.raises(InputError, match="positions"):
            load_scans(tmp_path / name)


def test_matlab_cells(tmp_path):
    cells = np.empty((4, 1), object)
    cells[:, 0] = list(K)
    scipy.io.savemat(tmp_path / "5.mat", {"raw": cells})
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=k.T).ref for n, k in enumerate(K)]
        file.create_dataset("raw", data=[parts], dtype=h5py.ref_dtype)
    for scan in load_scans([tmp_path / "5.mat", tmp_path / "73.mat"]):
        assert_same_data(scan, K)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_pictures_are_magnitude_images(tmp_path, suffix):
    grey, path = (200 * np.abs(SCAN.image)).astype(np.uint8), tmp_path / f"a.{suffix}"
    Image.fromarray(grey).save(path)
    np.testing.assert_array_equal(load_scans(path)[0].image, grey)
    Image.fromarray(grey > 99).save(path)
    with pytest.raises(InputError, match="as a mask does"):
        load_scans(path)


def test_pytorch_files_are_refused_unopened(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("archive/data.pkl", b"")
    (tmp_path / "b.pt").write_bytes(b"\x80\x02")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="PyTorch"):
            load_scans(path)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
@pytest.mark.parametrize("options", [{"matrix": (32, 32)}, {"coils": 2}])
def test_a_large_slice_is_cropped_or_compressed_while_it_is_read(tmp_path, name, options):
    kspace, path = head((128, 128), 48), tmp_path / name
    (np.save if name == "a.npy" else np.savez)(path, np.fft.ifftshift(kspace, (1, 2)))
    (whole,) = load_scans(path, LoadOptions(**options))
    tracemalloc.start()
    (scan,) = load_scans(path, LoadOptions(max_gb=kspace.nbytes / 12e9, **options))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scan.kspace.shape == whole.kspace.shape
    assert error(np.abs(scan.image), np.abs(whole.image)) < 0.1
    assert "matrix" in options or peak < kspace.nbytes


def test_unnamed_echoes_get_a_warning(load):
    echoes = SCAN.image * np.exp(
        np.arange(5)[:, None, None] * (0.2j * np.angle(SCAN.maps[0]) - 0.2)
    )
    assert any("look alike" in note for note in load(x=echoes).notes)
    for coils in (2, 32):
        assert not any("look alike" in note for note in load(x=head(coils=coils)).notes)


def test_a_shifted_object_that_fills_the_field_shows_by_its_coils(load):
    images = ifft(head((96, 80), 4))[:, 28:69, 24:58]
    kspace = fft(images)
    for stored in (kspace, np.fft.fft2(images), np.fft.fftshift(np.fft.fft2(images), (1, 2))):
        assert_same_data(load(kspace=stored), kspace)


def test_calgary_campinas_is_shifted_unless_evidently_centred(load):
    folded = np.stack([K[:, ::2, ::2]] * 3)  # neither air nor a jump in shading
    for stored, right in ((folded * CHOP[:24, :20], folded), (SERIES[0], SERIES[0])):
        assert_same_data(load(kspace=last(stored).astype("c8").view("f4")), right[1])


def test_repacked_fastmri_files_keep_their_coils(load):
    for kspace in (K, last(K)):
        assert_same_data(load(kspace=kspace, reconstruction_rss=np.abs(SCAN.image)), K)
    many = head((24, 20), 16)
    assert load(kspace=last(many[None]), ismrmrd_header=header_xml((24, 20))).shape == (24, 20)


def test_a_single_coil_cine_of_three_axes_has_no_coils(load):
    assert load(kspace_single_full=last(fft(SCAN.image) * np.ones((4, 1, 1)))).coils == 1


def test_one_part_of_an_image_gets_a_warning(load):
    for image, warned in (((SCAN.image * SCAN.maps[0] * 1j).real, True), (abs(SCAN.image), False)):
        assert any("negative values" in note for note in load(data=image).notes) == warned

"""NumPy, MATLAB and BART files, whose layout has to be worked out."""

from dataclasses import fields, replace

import h5py
import numpy as np
import pytest
import scipy.io
from data.makers import assert_same_data, error, fft, head, ifft, noise, run, save_cfl, volume

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, demo_scan, load_scans, save_scan
from oedipus_jax.data.read import read_cfl
from oedipus_jax.data.write import write_cfl


@pytest.fixture
def load(tmp_path):
    def load_one(array=None, *, undersampled=False, options=None, **named):
        path = tmp_path / ("scan.npz" if named else "scan.npy")
        np.savez(path, **named) if named else np.save(path, array)
        (scan,) = load_scans(path, LoadOptions(**options or {}), allow_undersampled=undersampled)
        return scan

    return load_one


def anatomies(coils=3):
    """(slice, coil, row, column) k-space of three unlike slices."""
    scan = demo_scan((32, 40), coils)
    images = np.stack([scan.image[::-1], scan.image, scan.image[:, ::-1]])
    return fft(images[:, None] * (1 if coils == 1 else scan.maps[None]))


def test_a_saved_scan_is_taken_as_it_stands(tmp_path):
    scan = demo_scan((20, 24), 12)
    scan = replace(scan, maps=3 * scan.maps, fov=(0.2, 0.24))
    save_scan(scan, tmp_path / "a.npz")
    (loaded,) = load_scans(tmp_path / "a.npz")
    for name in ("image", "maps", "kspace", "noise_std", "fov", "notes"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(scan, name))
    assert (loaded.name, len(loaded.sha256)) == ("a.npz", 64)
    (small,) = load_scans(tmp_path / "a.npz", LoadOptions(coils=3, matrix=(16, 16)))
    assert small.kspace.shape == small.maps.shape == (3, 16, 16)
    with pytest.raises(InputError, match="already exists"):
        save_scan(scan, tmp_path / "a.npz")


def test_maps_that_are_zero_on_part_of_the_object_give_a_finite_scan(load):
    scan = demo_scan((32, 40))
    maps = scan.maps * (np.arange(40) > 15)
    np.testing.assert_array_equal(load(image=scan.image, maps=maps).maps, maps)
    raw = load(kspace=scan.kspace, maps=maps)
    assert not raw.image[:, :16].any()
    assert error(raw.image[:, 16:], scan.image[:, 16:]) < 0.02


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({}, [4]),
        ({"spread": 3}, [1, 4, 7]),
        ({"spread": 20}, range(9)),
        ({"slices": "0,-1"}, [0, 8]),
        ({"slices": "2:7:2"}, [2, 4, 6]),
        ({"slices": "all"}, range(9)),
    ],
)
def test_choosing_slices(tmp_path, options, chosen):
    np.savez(tmp_path / "a.npz", image=np.arange(1, 10)[:, None, None] * np.ones((9, 12, 12)))
    scans = load_scans(tmp_path / "a.npz", LoadOptions(**options))
    assert [scan.image[0, 0] - 1 for scan in scans] == list(chosen)
    assert [scan.name for scan in scans] == [f"a.npz[{n}]" for n in chosen]
    assert "no phase" in scans[0].notes[0]


@pytest.mark.parametrize(
    "store",
    [
        lambda k: k,
        lambda k: 1e-8 * np.moveaxis(k, 0, -1),
        lambda k: 1e4 * np.moveaxis(k, 0, -1)[:, :, None],
        lambda k: np.moveaxis(k, 0, 1),
        ifft,
        lambda k: np.stack([k.real, k.imag], axis=-1),
        lambda k: np.fft.ifftshift(k, (1, 2)),
        lambda k: np.fft.ifftshift(k, 2),
        lambda k: np.fft.fft2(ifft(k)),
        lambda k: np.fft.fftshift(np.fft.fft2(ifft(k)), (1, 2)),
    ],
)
@pytest.mark.parametrize("shape", [(32, 40), (33, 31)])
def test_layout_domain_and_centring_are_detected(load, store, shape):
    kspace = head(shape)
    assert_same_data(load(store(kspace)), kspace)


def test_a_peak_off_centre_stays_where_it_is(load):
    scan = demo_scan((32, 40))
    kspace = np.roll(scan.kspace, 3, axis=2)
    loaded = load(kspace)
    assert_same_data(loaded, kspace)
    assert error(np.abs(loaded.image), np.abs(scan.image)) < 0.1
    assert any("+3 columns off centre" in note for note in loaded.notes)


def test_a_coil_axis_of_one_changes_nothing(load):
    kspace = head(coils=1)
    for stored in (kspace, kspace[0], kspace[0][..., None]):
        scan = load(stored)
        assert scan.maps is None
        np.testing.assert_allclose(scan.image, ifft(kspace[0]), atol=1e-12)


@pytest.mark.parametrize("store", [lambda k: k, lambda k: ifft(k).astype(np.complex64)])
def test_zero_columns_at_the_edges_are_never_acquired(load, store):
    inside = np.tile((np.arange(40) >= 4) & (np.arange(40) < 36), (32, 1))
    scan = load(store(head() * inside))
    np.testing.assert_array_equal(scan.acquired, inside)
    assert not scan.undersampled
    again = load(image=scan.image, maps=scan.maps, kspace=scan.kspace)
    np.testing.assert_array_equal(again.acquired, inside)


def test_stray_zeros_in_quantised_data_are_measurements(load):
    kspace = np.round(head(coils=1) * 100)
    assert np.count_nonzero(kspace == 0) > 5
    assert load(kspace).acquired is None


def test_an_undersampled_scan_is_refused_unless_allowed(load):
    truth, columns = demo_scan((32, 40)), np.arange(40)
    mask = (columns % 4 == 0) | (abs(columns - 20) < 7)
    with pytest.raises(InputError, match=r"undersampled: 50\.0%"):
        load(truth.kspace * mask)
    scan = load(truth.kspace * mask, undersampled=True)
    assert scan.undersampled
    np.testing.assert_array_equal(scan.acquired, np.tile(mask, (32, 1)))
    match = np.abs(np.sum(scan.maps.conj() * truth.maps, axis=0))
    assert match[np.abs(truth.image) > 0.2].min() > 0.98


@pytest.mark.parametrize("coils", [32, 128])
@pytest.mark.parametrize("coil_axis", [0, -1])
@pytest.mark.parametrize("store", [np.asarray, ifft])
def test_many_channels_are_compressed(load, coils, coil_axis, store):
    kspace = head((48, 32), coils)
    kspace[3], kspace[5] = 0, kspace[4]
    scan = load(np.moveaxis(store(kspace), 0, coil_axis))
    assert scan.coils == 8
    assert_same_data(scan, kspace, tolerance=0.4)


def test_slices_are_told_from_coils(load):
    assert_same_data(load(anatomies(1)[:, 0]), anatomies(1)[1])
    stack = anatomies(4)
    for order in [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1), (2, 3, 1, 0)]:
        assert_same_data(load(stack.transpose(order)), stack[1])


def test_3d_kspace_gives_planes_along_the_readout(load):
    kspace, planes = volume()
    assert_same_data(load(kspace, options={"slices": "5"}), planes[:, 5])
    assert_same_data(load(kspace[0]), planes[:1, 8])
    stored = kspace.transpose(2, 3, 1, 0)
    assert_same_data(load(stored, options={"readout_axis": 2}), planes[:, 8])


def test_arrays_above_the_limit_are_read_in_parts(load):
    (kspace, planes), stack = volume(), anatomies(4)
    for array, expected in ((kspace, planes[:, 8]), (stack, stack[1])):
        assert_same_data(load(array, options={"max_gb": 0.5 * array.nbytes / 1e9}), expected)


def test_flags_override_the_guesses(load):
    kspace = head()
    assert_same_data(load(kspace, options={"domain": "image", "coil_axis": 0}), fft(kspace))
    assert_same_data(load(kspace, options={"slice_axis": 0}), kspace[1:2])
    assert_same_data(load(kspace, options={"readout_axis": -1}), kspace.swapaxes(1, 2))
    assert load(anatomies(1)[:, 0], options={"coil_axis": 0}).coils == 3
    cornered = np.fft.ifftshift(kspace, (1, 2))
    assert_same_data(load(cornered, options={"centring": "centre"}), cornered)
    assert_same_data(load(a=kspace, b=2 * kspace[:2], options={"variable": "b"}), kspace[:2])
    assert load(kspace, options={"coils": 2, "matrix": (24, 20)}).maps.shape == (2, 24, 20)


def test_ambiguity_names_the_option(load):
    with pytest.raises(InputError, match="`variable`"):
        load(a=head(), b=head())
    with pytest.raises(InputError, match="`domain="):
        load(noise(24, 24))
    with pytest.raises(InputError, match="`domain="):
        load(head(coils=1).real)
    with pytest.raises(InputError, match="`coil_axis`"):
        load(noise(20, 20, 20))
    with pytest.raises(InputError, match="radial or spiral"):
        load(np.repeat(head()[:, :, 20:21], 30, axis=2))


@pytest.mark.parametrize("suffix", ["npy", "mat", "cfl"])
def test_maps_from_another_file(tmp_path, suffix):
    scan = demo_scan((32, 40))
    last = np.moveaxis(scan.maps, 0, -1)
    np.save(tmp_path / "k.npy", scan.kspace)
    np.save(tmp_path / "m.npy", scan.maps)
    scipy.io.savemat(tmp_path / "m.mat", {"coil_sens": last, "other": last})
    save_cfl(tmp_path / "m", np.stack([last, 0 * last], axis=-1)[:, :, None])
    options = LoadOptions(maps=str(tmp_path / f"m.{suffix}"))
    assert error(load_scans(tmp_path / "k.npy", options)[0].image, scan.image) < 0.02
    np.save(tmp_path / "k.npy", scan.kspace[:3])
    with pytest.raises(InputError, match="does not fit 3 coils"):
        load_scans(tmp_path / "k.npy", options)


def test_matlab_versions_5_and_73(tmp_path):
    kspace = head()
    stored = np.moveaxis(kspace, 0, -1)[:, :, None]
    scipy.io.savemat(tmp_path / "5.mat", {"s": {"raw": stored, "te": 4}, "mask": np.eye(32)})
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        file["raw"] = np.rec.fromarrays([stored.real.T, stored.imag.T], names="real,imag")
    with (tmp_path / "73.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    scans = load_scans(tmp_path)
    assert [scan.name for scan in scans] == ["5.mat", "73.mat"]
    for scan in scans:
        assert_same_data(scan, kspace)


@pytest.mark.parametrize("shape", [(5, 7, 1, 3), (1, 5, 7, 3)])
def test_arrays_pass_through_bart(tmp_path, shape):
    array = noise(*shape)
    write_cfl(tmp_path / "a", array)
    run("bart", "scale", 2, "a", "b", folder=tmp_path)
    np.testing.assert_allclose(read_cfl(tmp_path / "b").reshape(shape), 2 * array, rtol=1e-6)
    (scan,) = load_scans(tmp_path / "b", LoadOptions(domain="kspace"))
    np.testing.assert_allclose(scan.kspace, 2 * np.moveaxis(np.squeeze(array), -1, 0), rtol=1e-6)


def test_bart_headers_names_slices_frames_and_volumes(tmp_path):
    stack = anatomies()
    stored = np.stack([stack, stack[::-1]]).transpose(3, 4, 2, 0, 1)
    save_cfl(tmp_path / "k", stored)
    sizes = "32 40 1 3 1 1 1 1 1 1 2 1 1 3"
    (tmp_path / "k.hdr").write_bytes(f"# Command\r\nx 1\r\n# Dimensions\r\n{sizes} \r\n".encode())
    for name in ("k", "k.cfl", "k.hdr", ""):
        (scan,) = load_scans(tmp_path / name, LoadOptions(slices="0", frame=1))
        assert_same_data(scan, stack[2])
    kspace, planes = volume()
    for data in (kspace, ifft(kspace, (1, 2, 3))):
        (scan,) = load_scans(save_cfl(tmp_path / "v", np.moveaxis(data, 0, -1)))
        assert_same_data(scan, planes[:, 8])


def test_every_option_has_help():
    assert all(field.metadata["help"].endswith(".") for field in fields(LoadOptions))


@pytest.mark.parametrize(
    "options",
    [
        {"domain": "time"},
        {"centring": "left"},
        {"coils": 0},
        {"spread": 2, "slices": "1"},
        {"slices": "1"},
        {"slices": "first"},
        {"frame": 2},
        {"matrix": (0, 8)},
        {"matrix": (64, 8)},
        {"coil_axis": 3},
        {"coil_axis": 0, "slice_axis": -3},
        {"max_gb": 1e-6},
    ],
)
def test_bad_options_are_named(load, options):
    with pytest.raises(InputError, match="`" + list(options)[-1]):
        load(head(), options=options)


def test_a_mask_beside_coils_does_not_make_them_fastmri_slices(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = head(coils=3), np.ones(40)
    assert load_scans(tmp_path / "a.h5")[0].coils == 3


def test_the_results_of_a_design_are_never_taken_for_scans(tmp_path):
    scan = demo_scan((16, 16))
    save_scan(scan, tmp_path / "scan.npz")
    np.save(tmp_path / "mask_R2.5.npy", np.eye(16, dtype=bool))
    np.save(tmp_path / "noise_R2.5.npy", np.abs(scan.image))
    (tmp_path / "design.json").write_text("{}")
    assert [found.name for found in load_scans(tmp_path)] == ["scan.npz"]
    with pytest.raises(InputError, match="as a mask does"):
        load_scans(tmp_path / "mask_R2.5.npy")


@pytest.mark.parametrize("option", [{"coil_axis": 0}, {"centring": "corner"}, {"domain": "kspace"}])
def test_an_option_has_an_effect_on_some_file_or_is_refused(tmp_path, option):
    save_scan(demo_scan((32, 40)), finished := tmp_path / "a.npz")
    np.save(bare := tmp_path / "b.npy", head())
    with pytest.raises(InputError, match=f"`{next(iter(option))}` has no effect on a.npz"):
        load_scans(finished, LoadOptions(**option))
    with pytest.raises(InputError, match="`variable` has no effect"):
        load_scans(bare, LoadOptions(variable="x"))
    noted, _ = load_scans([finished, bare], LoadOptions(**option))
    assert "had no effect" in noted.notes[0]
    save_scan(noted, finished, overwrite=True)
    load_scans(finished, LoadOptions(domain="image", centring="centre", frame=0))

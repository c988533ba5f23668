"""NIfTI and DICOM."""

import numpy as np
import pytest

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, load_scans

VOXELS = np.random.default_rng(0).integers(1, 999, (12, 10, 5, 2)).astype(np.int16)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("version", ["Nifti1Image", "Nifti2Image"])
def test_nifti(tmp_path, name, version):
    volume = getattr(pytest.importorskip("nibabel"), version)(VOXELS, np.diag([2, 3, 4, 1]))
    volume.header["descrip"] = b"SECRET"
    volume.to_filename(tmp_path / name)
    (scan,) = load_scans(tmp_path)
    np.testing.assert_array_equal(scan.image, VOXELS[:, :, 2, 0])
    assert scan.fov == pytest.approx((0.024, 0.03))
    assert "no phase" in " ".join(scan.notes) and "SECRET" not in repr(scan)
    (scan,) = load_scans(tmp_path, LoadOptions(slice_axis=0, readout_axis=2, frame=1))
    np.testing.assert_array_equal(scan.image, VOXELS[6, :, :, 1].T)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    with pytest.raises(InputError, match="truncated"):
        load_scans(tmp_path)


def save_dicom(path, pixels, **attributes):
    pydicom = pytest.importorskip("pydicom")
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.PatientName = pydicom.uid.MRImageStorage, "SECRET"
    dataset.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    dataset.update(attributes)
    dataset.save_as(path, enforce_file_format=True)
    return path


def test_a_folder_gives_the_middle_of_each_dicom_series(tmp_path):
    for series in range(2):
        for name, height in enumerate([2, 0, 4, 1, 3]):
            save_dicom(
                tmp_path / f"{series}-{name}",
                VOXELS[:, :, height, series],
                SeriesInstanceUID=f"1.{series}",
                ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
                ImagePositionPatient=[0, 0, height],
            )
    (tmp_path / "README").write_text("Not a scan.")
    scans = load_scans(tmp_path)
    assert [scan.name for scan in scans] == ["0-0[2]", "1-0[2]"]
    np.testing.assert_array_equal([s.image for s in scans], np.moveaxis(VOXELS[:, :, 2], -1, 0))
    assert "SECRET" not in repr(scans)
    first_slices = load_scans(tmp_path, LoadOptions(slices="0"))
    assert first_slices[0].sha256 == scans[0].sha256 != scans[1].sha256


def test_dicom_frames_rescaling_and_phase_direction(tmp_path):
    path = save_dicom(
        tmp_path / "a.dcm",
        np.moveaxis(VOXELS[..., 0], -1, 0),
        RescaleSlope=2,
        RescaleIntercept=1,
        PixelSpacing=[1, 2],
        InPlanePhaseEncodingDirection="COL",
    )
    (scan,) = load_scans(path)
    np.testing.assert_array_equal(scan.image, 2 * VOXELS[:, :, 2, 0].T + 1)
    assert scan.fov == pytest.approx((0.02, 0.012))


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"Rows": 6000}, "claims"),
        ({"Rows": 13}, "damaged"),
        ({"ImageType": ["M", "MOSAIC"]}, "mosaic"),
    ],
)
def test_unusable_dicom_is_refused(tmp_path, attributes, cause):
    with pytest.raises(InputError, match=cause):
        load_scans(save_dicom(tmp_path / "a.dcm", VOXELS[:, :, 0, 0], **attributes))


def test_nifti_that_states_only_the_phase_axis(tmp_path):
    volume = pytest.importorskip("nibabel").Nifti1Image(VOXELS, np.eye(4))
    volume.header.set_dim_info(phase=0)
    volume.to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(load_scans(tmp_path)[0].image, VOXELS[:, :, 2, 0].T)


STORED = [(height, echo) for echo in (1, 0) for height in (3, 0, 4, 1, 2)]


@pytest.mark.parametrize("phase_series", ["1.1", "1.2"])
def test_dicom_echoes_are_frames_and_phase_is_left_out(tmp_path, phase_series):
    for number, (height, echo) in enumerate(STORED):
        for part, series in (("P", phase_series), ("M", "1.1")):
            save_dicom(
                tmp_path / f"{part}{number}",
                VOXELS[:, :, height, echo] + 1000 * (part == "P") * np.int16(1),
                ImageType=["ORIGINAL", "PRIMARY", part],
                SeriesInstanceUID=series,
                EchoTime=4 + echo,
                ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
                ImagePositionPatient=[0, 0, height],
            )
    for echo in range(2):
        scans = load_scans(tmp_path, LoadOptions(slices="all", frame=echo))
        np.testing.assert_array_equal(np.dstack([s.image for s in scans]), VOXELS[..., echo])
        assert "phase" in scans[0].notes[0]
    with pytest.raises(InputError, match="only phase"):
        load_scans(tmp_path / "P0")


def test_enhanced_dicom_describes_each_frame(tmp_path):
    def group(**sequences):
        outer = pytest.importorskip("pydicom").Dataset()
        for name, attributes in sequences.items():
            setattr(outer, f"{name}Sequence", [inner := type(outer)()])
            inner.update(attributes)
        return outer

    frames = [(*stored, part) for part in ("PHASE", "MAGNITUDE") for stored in STORED]
    own = [
        group(
            PlanePosition={"ImagePositionPatient": [0, 0, height]},
            MREcho={"EffectiveEchoTime": 4.0 + echo},
            MRImageFrameType={"ComplexImageComponent": part},
            PixelValueTransformation={"RescaleSlope": 1 + height, "RescaleIntercept": 0},
        )
        for height, echo, part in frames
    ]
    shared = group(PlaneOrientation={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    path = save_dicom(
        tmp_path / "a.dcm",
        [VOXELS[:, :, height, echo] // (1 + (part == "PHASE")) for height, echo, part in frames],
        PerFrameFunctionalGroupsSequence=own,
        SharedFunctionalGroupsSequence=[shared],
        RescaleIntercept=7,
    )
    images = [scan.image for scan in load_scans(path, LoadOptions(slices="all", frame=1))]
    np.testing.assert_array_equal(np.dstack(images), VOXELS[..., 1] * np.arange(1, 6))


@pytest.mark.parametrize(
    ("matrix", "shape", "fov"),
    [([0, 8, 6, 0], (8, 6), (0.012, 0.02)), ([5, 0, 0, 12], (5, 12), (0.02, 0.012))],
)
def test_interpolated_dicom_is_cropped_to_what_was_acquired(tmp_path, matrix, shape, fov):
    pixels = VOXELS[:, :, 0, 0]
    path = save_dicom(tmp_path / "a.dcm", pixels, AcquisitionMatrix=matrix, PixelSpacing=[1, 2])
    (scan,) = load_scans(path)
    assert (scan.shape, scan.fov) == (shape, pytest.approx(fov))
    assert "interpolated" in scan.notes[0]
    assert load_scans(path, LoadOptions(matrix=(10, 10)))[0].shape == (10, 10)

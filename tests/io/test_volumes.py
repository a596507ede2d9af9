import gzip
import shutil

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.data import get_testdata_file

from torchseg_var.io import ImageFileError, read_image, read_mask, write_labels

RNG = np.random.default_rng(0)
VOLUME = RNG.integers(0, 1000, (5, 6, 3), dtype=np.int16)
AFFINE = np.array([[0, -0.7, 0, 10], [0.5, 0, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]])


def save_nifti(path, array, kind=nibabel.Nifti1Image):
    file = kind(array, AFFINE)
    file.header.set_xyzt_units("mm", "sec")
    file.set_qform(AFFINE, "scanner")
    file.set_sform(AFFINE, "mni")
    nibabel.save(file, path)
    return path


def test_nifti_scaling_spacing_and_trailing_axis(tmp_path):
    file = nibabel.Nifti1Image(VOLUME[..., None], AFFINE)
    file.header.set_slope_inter(0.5, -7)
    file.header.set_xyzt_units("micron")
    nibabel.save(file, tmp_path / "a.nii.gz")
    image = read_image((tmp_path / "a.nii.gz").rename(tmp_path / "WRONG.NII"))
    np.testing.assert_array_equal(image.pixels, VOLUME[None, ..., None] * 0.5 - 7)
    assert (image.spacing, image.unit) == ((0.5, 0.7, 3.0), "µm")


def test_nifti_without_a_unit_is_in_millimetres_if_it_has_a_geometry(tmp_path):
    for affine, unit in [(AFFINE, "mm"), (np.eye(4), None)]:
        nibabel.save(nibabel.Nifti1Image(VOLUME, affine), tmp_path / "a.nii")
        assert read_image(tmp_path / "a.nii").unit == unit


def test_nan_becomes_the_mask(tmp_path):
    brain = np.where(VOLUME > 300, VOLUME, np.nan)
    np.testing.assert_array_equal(
        read_image(save_nifti(tmp_path / "a.nii", brain)).mask[0], VOLUME > 300
    )


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(
    "shape", [(5, 6), (5, 6, 1), (5, 6, 3), (5, 6, 3, 1), (5, 6, 3, 2), (5, 6, 1, 2)]
)
def test_labels_keep_the_geometry(tmp_path, kind, shape):
    stored = RNG.integers(0, 3, shape, dtype=np.int16)
    source = nibabel.load(save_nifti(tmp_path / "a.nii", stored, kind))
    image = read_image(tmp_path / "a.nii")
    write_labels(tmp_path / "b.nii.gz", image.pixels[..., 0], like=image)
    saved = nibabel.load(tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(saved.dataobj, stored + 1)
    np.testing.assert_array_equal(saved.affine, source.affine)
    assert saved.header.get_xyzt_units() == ("mm", "sec")
    assert (saved.header["qform_code"], saved.header["sform_code"]) == (1, 4)


def test_mask_in_another_orientation_is_turned(tmp_path):
    image = read_image(save_nifti(tmp_path / "a.nii", VOLUME))
    mask = nibabel.Nifti1Image((VOLUME > 500).astype(np.uint8), AFFINE)
    nibabel.save(mask.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "turned.nii")
    np.testing.assert_array_equal(read_mask(tmp_path / "turned.nii", like=image), VOLUME > 500)
    nibabel.save(
        nibabel.Nifti1Image(mask.dataobj, AFFINE + np.eye(4, k=3) * 9), tmp_path / "off.nii"
    )
    with pytest.raises(ImageFileError, match="another grid"):
        read_mask(tmp_path / "off.nii", like=image)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.npy"])
def test_truncation_anywhere_is_refused(tmp_path, name):
    path = tmp_path / name
    (np.save if name == "a.npy" else save_nifti)(path, VOLUME)
    data = path.read_bytes()
    for length in [*range(0, len(data), 19), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(ImageFileError):
            read_image(path)


def test_gzip_in_several_members_is_read_and_a_bad_checksum_is_not(tmp_path):
    data, path = save_nifti(tmp_path / "a.nii", VOLUME).read_bytes(), tmp_path / "a.nii.gz"
    path.write_bytes(gzip.compress(data[:400]) + gzip.compress(data[400:]))
    np.testing.assert_array_equal(read_image(path).pixels[0, ..., 0], VOLUME)
    packed = bytearray(gzip.compress(data, compresslevel=0))
    packed[-20] ^= 1
    path.write_bytes(packed)
    with pytest.raises(ImageFileError, match="CRC"):
        read_image(path)


@pytest.mark.parametrize(("side", "cause"), [(30_000, "--max-pixels"), (900, "truncated")])
def test_false_nifti_size_is_refused(tmp_path, side, cause):
    header = nibabel.Nifti1Header()
    header.set_data_shape((side,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(ImageFileError, match=cause):
        read_image(tmp_path / "a.nii.gz")


def test_npy_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]], dtype=object))
    with pytest.raises(ImageFileError, match="not real numbers"):
        read_image(tmp_path / "a.npy")


def test_npy_axes(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.asfortranarray(VOLUME.astype(">i2")))
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, VOLUME[None])
    assert image.pixels.dtype.isnative
    assert read_image(path, spacing=(1, 1, 2)).shape == (5, 6, 3)
    np.save(path, VOLUME.T)
    with pytest.raises(ImageFileError, match=r"--axes.*CYX"):
        read_image(path)
    np.testing.assert_array_equal(read_image(path, axes="CYX").pixels[0], VOLUME.swapaxes(0, 1))


def save_series(folder, depths, uid="1.2.3"):
    """Slices in shuffled file order, each with its own slope. Returns the values by depth."""
    folder.mkdir(exist_ok=True)
    dataset = pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))
    dataset.SeriesInstanceUID, dataset.PixelSpacing = uid, [0.5, 0.8]
    dataset.ImageOrientationPatient = [0, 1, 0, 0, 0, -1]
    dataset.Rows, dataset.Columns = 6, 7
    planes = []
    for index, (depth, name) in enumerate(zip(depths, RNG.permutation(len(depths)), strict=True)):
        stored = RNG.integers(0, 2000, (6, 7), dtype=np.int16)
        dataset.PixelData, dataset.RescaleSlope = stored.tobytes(), index + 1
        dataset.InstanceNumber, dataset.SOPInstanceUID = 99 - index, f"{uid}.{index}"
        dataset.ImagePositionPatient = [-depth, 4, 9]
        dataset.save_as(folder / f"IM{uid[-1]}{name}")
        planes.append(stored * (index + 1.0) - 1024)
    return np.array(planes)


def test_dicom_series_is_ordered_and_rescaled(tmp_path):
    expected = save_series(tmp_path, [0, 2.5, 5, 7.5])
    image = read_image(tmp_path)
    np.testing.assert_array_equal(image.pixels[0, ..., 0], expected)
    assert (image.spacing, image.unit) == ((2.5, 0.5, 0.8), "mm")


@pytest.mark.slow
def test_dicom_labels_lie_where_simpleitk_puts_the_series(tmp_path):
    import SimpleITK

    save_series(tmp_path / "ct", [0, 2.5, 5, 7.5])
    image = read_image(tmp_path / "ct")
    write_labels(tmp_path / "labels.nii", image.pixels[0, ..., 0] > 1000, like=image)
    series = SimpleITK.ReadImage(
        SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(tmp_path / "ct")
    )
    labels = SimpleITK.ReadImage(tmp_path / "labels.nii")
    labels = SimpleITK.Resample(labels, series, interpolator=SimpleITK.sitkNearestNeighbor)
    expected = 1 + (SimpleITK.GetArrayFromImage(series) > 1000)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(labels), expected)


def test_dicom_repeats_are_time_points(tmp_path):
    planes = save_series(tmp_path, [0, 0, 2, 2])
    np.testing.assert_array_equal(read_image(tmp_path).pixels[..., 0], [planes[1::2], planes[::2]])


def test_dicom_doubts_name_their_flag(tmp_path):
    save_series(tmp_path, [0, 2, 6])
    with pytest.raises(ImageFileError, match=r"missing.*--spacing"):
        read_image(tmp_path)
    assert read_image(tmp_path, spacing=(3, 1, 1)).spacing == (3, 1, 1)
    save_series(tmp_path, [0, 1], uid="1.2.4")
    with pytest.raises(ImageFileError, match=r"2 series.*--series"):
        read_image(tmp_path)
    assert read_image(tmp_path, series=1).shape == (2, 6, 7)


@pytest.mark.parametrize("keep", [140, 400, 1200, 2500, 4000, -150])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_slice_fails_its_series(tmp_path, keep):
    save_series(tmp_path, [0, 2, 4])
    (tmp_path / "IM31").write_bytes((tmp_path / "IM31").read_bytes()[:keep])
    with pytest.raises(ImageFileError, match="slice IM31"):
        read_image(tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_bigendian",
        "MR_small_RLE",
        "MR_small_jp2klossless",
        "MR_small_implicit",
        "MR_small_jpeg_ls_lossless",
    ],
)
def test_dicom_encodings_agree(tmp_path, name):
    expected = read_image(get_testdata_file("MR_small.dcm", download=False)).pixels
    shutil.copy(get_testdata_file(f"{name}.dcm", download=False), tmp_path / "scan.png")
    np.testing.assert_array_equal(read_image(tmp_path / "scan.png").pixels, expected)


@pytest.mark.parametrize("syntax", [pydicom.uid.JPEGLosslessSV1, pydicom.uid.JPEGLSLossless])
@pytest.mark.parametrize("bits", [12, 16])
def test_signed_lossless_jpeg(tmp_path, syntax, bits):
    values = RNG.integers(-2000, 2000, (16, 17), dtype=np.int16)
    stored = values.view(np.uint16) & (2**bits - 1)
    if syntax == pydicom.uid.JPEGLSLossless:
        encoded = imagecodecs.jpegls_encode(stored)
    else:
        encoded = imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=bits)
    dataset = pydicom.dcmread(get_testdata_file("MR_small_RLE.dcm", download=False))
    dataset.Rows, dataset.Columns, dataset.BitsStored = 16, 17, bits
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(encoded)])
    dataset.save_as(tmp_path / "a.dcm")
    np.testing.assert_array_equal(read_image(tmp_path / "a.dcm").pixels[0, ..., 0], values)


def test_a_plan_beside_a_series_is_passed_over(tmp_path):
    save_series(tmp_path, [0, 2, 4])
    shutil.copy(get_testdata_file("rtplan.dcm", download=False), tmp_path)
    assert read_image(tmp_path).shape == (3, 6, 7)


def test_multi_frame_dicom():
    dose = read_image(get_testdata_file("rtdose.dcm", download=False))
    assert (dose.shape, dose.spacing) == ((15, 10, 10), (5, 10, 10))
    film = read_image(get_testdata_file("SC_rgb_rle_2frame.dcm", download=False))
    assert film.pixels.shape == (2, 100, 100, 3)

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from typer.testing import CliRunner

import torchseg_var as tsv
from torchseg_var.cli import app, tiled
from torchseg_var.io import lazy, read_image, read_labels, write_image

IMAGE = (tsv.noise.gaussian(tsv.scenes.blobs((300, 270))[0], 0.1, seed=0).clip(0, 1) * 255).astype(
    "u1"
)
VOLUME = np.stack([IMAGE[:40, :50], IMAGE[1:41, :50], IMAGE[2:42, :50]] * 2)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments, status=0):
    result = CliRunner().invoke(app, ["segment", *arguments.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def assert_close(labels, expected):
    assert labels.shape == expected.shape
    assert np.mean(labels != expected) < 1e-3


SAVERS = {
    "a.zarr": lambda name: zarr.create_array(name, data=IMAGE, chunks=(50, 60)),
    "two.zarr": lambda name: zarr.create_array(name, data=IMAGE, zarr_format=2),
    "tiled.tif": lambda name: tifffile.imwrite(name, IMAGE, tile=(64, 64), compression="zlib"),
    "raw.tif": lambda name: tifffile.imwrite(name, IMAGE.astype(">u2"), byteorder=">"),
    "white.tif": lambda name: tifffile.imwrite(name, ~IMAGE, photometric="miniswhite"),
    "palette.tif": lambda name: tifffile.imwrite(
        name, ~IMAGE, colormap=np.tile(np.arange(255, -1, -1, "u2") * 257, (3, 1))
    ),
    "a.npy": lambda name: np.save(name, IMAGE),
    "a.png": lambda name: write_image(name, IMAGE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVERS)
def test_any_file_in_tiles(name):
    SAVERS[name](name)
    run(f"{name} -o out --tile 128 --report report.json")
    (output,) = Path("out").iterdir()
    labels = read_labels(output)
    assert_close(labels, tsv.segment(IMAGE).labels + 1)
    for row in json.loads(Path("report.json").read_text()):
        assert row["pixels"] == (labels == row["label"]).sum()
        assert row["mean"][0] == pytest.approx(IMAGE[labels == row["label"]].mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "slab"), [("b.zarr", 1), ("b.tif", 1), ("b.tif", 8000), ("b.nii.gz", 1)]
)
def test_ome_zarr_keeps_its_axes_and_voxel_size(monkeypatch, output, slab):
    monkeypatch.setattr(lazy, "_SLAB_PIXELS", slab)
    axes = [{"name": "t"}, {"name": "c"}, *({"name": a, "unit": "micrometer"} for a in "zyx")]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 2, 0.5, 0.5]}],
    }
    group = zarr.create_group(
        "a.ome.zarr", attributes={"ome": {"multiscales": [{"axes": axes, "datasets": [level]}]}}
    )
    film = np.stack([VOLUME, 255 - VOLUME])
    group.create_array("0", data=film[:, None], chunks=(1, 1, 2, 16, 16))
    assert "µm³" in run(f"a.ome.zarr -o {output} --tile 6,32,32").stdout
    result = read_image(output)
    expected = np.stack([tsv.segment(frame, spacing=(2, 0.5, 0.5)).labels + 1 for frame in film])
    assert_close(result.pixels[..., 0], expected)
    assert (result.spacing, result.unit) == ((2, 0.5, 0.5), "µm")
    assert sorted(path.name for path in Path().iterdir()) == ["a.ome.zarr", output]


def test_nan_and_mask_with_binary_output():
    zarr.create_array("a.zarr", data=np.where(np.arange(270) < 20, np.nan, IMAGE))
    zarr.create_array("mask.zarr", data=np.indices(IMAGE.shape)[0] >= 30)
    run("a.zarr -o b.png --mask mask.zarr --binary --report report.json")
    inside = np.pad(np.ones((270, 250), bool), ((30, 0), (20, 0)))
    assert_close(
        read_image("b.png").pixels[0, ..., 0], (tsv.segment(IMAGE, mask=inside).labels == 1) * 255
    )
    assert sum(row["pixels"] for row in json.loads(Path("report.json").read_text())) == inside.sum()


def test_large_tiled_tiff_goes_in_tiles_unasked(monkeypatch):
    monkeypatch.setattr(tiled, "_LARGE_TIFF", 1000)
    SAVERS["tiled.tif"]("a.tif")
    run("a.tif -o b.tif --max-pixels 5e4")
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].is_tiled


def test_refusals_leave_nothing_behind():
    nibabel.save(nibabel.Nifti1Image(VOLUME, np.eye(4)), "a.nii")
    assert "--plot cannot run in tiles" in run("a.nii -o b.nii --tile 9 --plot p.png", 1).stderr
    zarr.create_array("huge.zarr", shape=(10**6,) * 3, chunks=(64,) * 3, dtype="u1")
    assert "over the limit" in run("huge.zarr -o b.zarr", 1).stderr
    assert "overwrite the input" in run("huge.zarr -o huge.zarr/labels.zarr", 1).stderr
    SAVERS["a.zarr"]("a.zarr")
    Path("a.zarr/c/2/2").write_bytes(b"damaged")
    assert run("a.zarr -o b.zarr", 1).stderr.startswith("error: a.zarr: ")
    assert sorted(path.name for path in Path().iterdir()) == ["a.nii", "a.zarr", "huge.zarr"]


@pytest.mark.slow
def test_scheduler():
    import distributed

    SAVERS["tiled.tif"]("a.tif")
    run("a.tif -o local.zarr --tile 128")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        run(f"a.tif -o cluster.zarr --tile 128 --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 9
    np.testing.assert_array_equal(read_labels("cluster.zarr"), read_labels("local.zarr"))

import json
import tracemalloc
from dataclasses import replace

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
import tifffile
import zarr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.boxes import shape_of
from napari_fusion.core.image import Acquisition, Metadata, transposed
from napari_fusion.core.pixels import Pixels
from tests.io.files import assert_reads, listening, noise, refused, save_frame

FULL = ["ome.tif", "ome.zarr", "tif"]
ALL = [*FULL, "png", "jpg"]
RECIPE = json.dumps({"version": 1, "method": "<µ & {0}>"})


@st.composite
def images(draw):
    others = draw(st.lists(st.sampled_from("NPTCZS"), unique=True, max_size=4))
    axes = "".join(draw(st.permutations([*others, "Y", "X"])))
    shape = [draw(st.sampled_from([1, 3, 4, 17] if a in "YX" else [1, 2, 3, 4])) for a in axes]
    dtype = draw(st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"]))
    pixels = ArrayPixels(noise(shape, dtype))
    pixels.chunks = tuple(draw(st.integers(1, length)) for length in shape)
    return nf.Image(pixels, axes)


@pytest.mark.parametrize("suffix", FULL)
@settings(max_examples=25, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(image=images())
def test_any_axes_and_type_come_back(tmp_path_factory, suffix, image):
    nf.write(image, path := tmp_path_factory.mktemp("out") / f"a.{suffix}")
    expected = transposed(image, image.axes.replace("S", "") + "S")
    result = nf.read(path)
    assert result.axes == expected.axes
    np.testing.assert_array_equal(np.asarray(result), np.asarray(expected), strict=True)


@pytest.mark.parametrize("suffix", FULL)
@pytest.mark.parametrize("tile", [(100, 333), (1031, 16), (7, 5000)])
def test_any_tile_grid_is_read_once_and_gets_a_pyramid(tmp_path, suffix, tile):
    class Tiled(ArrayPixels):
        def read(self, box):
            assert all(side.start % n == 0 for side, n in zip(box, self.chunks, strict=True))
            reads[box] += 1
            return super().read(box)

    values = noise((1100, 700), "uint16")
    reads, pixels = np.zeros(values.shape, int), Tiled(values)
    pixels.chunks = tuple(map(min, tile, values.shape))
    nf.write(nf.Image(pixels), path := tmp_path / f"a.{suffix}")
    assert (reads == 1).all()
    assert_reads(result := nf.read(path), values)
    means = values.reshape(275, 4, 175, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(result.pixels.reduced((4, 4)), means, atol=1)


@pytest.mark.parametrize("suffix", FULL)
def test_geometry_names_and_recipe_survive(tmp_path, suffix):
    metadata = Metadata(
        name="PHANTOM^A",
        paths=(str(tmp_path / "PHANTOM^A.tif"),),
        channel_colours=("#ff8000", None),
        position_names=("A1", "B<2>"),
        value_range=(0.0, 4095.0),
        value_unit="µm",
        z_positions=(5.0, 3.0, 0.5),
        time_step=1.5,
        recipe=RECIPE,
    )
    image = nf.Image(
        noise((2, 2, 2, 3, 8, 10), "uint16"),
        "PTCZYX",
        affine=[[2, 0, 0, 5], [0, 0, -0.5, 6], [0, 0.25, 0, -7], [0, 0, 0, 1]],
        units=("mm", "µm", None),
        channel_names=['a & "b"', "\x01ü"],
        metadata=metadata,
    )
    with listening() as messages:
        nf.write(image, path := tmp_path / f"a.{suffix}")
    result = nf.read(path)
    np.testing.assert_array_equal(result.affine, image.affine)
    assert (result.units, result.channel_names) == (image.units, image.channel_names)
    assert result.metadata == replace(metadata, name="a", paths=(str(path),))
    assert bool(messages.warnings) == (suffix == "ome.zarr")
    assert not any(b"PHANTOM" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_pictures_keep_their_pixel_size_and_recipe(tmp_path, suffix):
    affine = np.diag([0.5, 0.25, 1])
    image = nf.Image(noise((8, 10)), affine=affine, units="µm", metadata=Metadata(recipe=RECIPE))
    nf.write(image, path := tmp_path / f"a.{suffix}")
    result = nf.read(path)
    assert (result.spacing, result.units) == ((0.5, 0.25), ("µm", "µm"))
    assert result.metadata.recipe == RECIPE


def test_a_newer_record_says_so(tmp_path):
    nf.write(noise((8, 10)), path := tmp_path / "a.zarr")
    attributes = zarr.open_group(path).attrs
    attributes["napari-fusion"] = {"version": 2}
    with refused("newer napari-fusion"):
        nf.read(path)


@pytest.mark.parametrize(
    ("axes", "shape", "dtype"),
    [
        ("YX", (8, 10), "u2"),
        ("YX", (8, 3), "f4"),
        ("YXS", (8, 10, 3), "u1"),
        ("YXS", (8, 10, 4), "u2"),
        ("ZYX", (3, 8, 10), "f4"),
        ("ZYX", (1, 8, 10), "f4"),
        ("CZYX", (3, 4, 8, 10), "i8"),
        ("TCYX", (2, 3, 8, 10), "u2"),
        ("NZYX", (2, 3, 8, 10), "f4"),
    ],
)
def test_a_plain_tiff_is_the_bare_array(tmp_path, axes, shape, dtype):
    nf.write(nf.Image(values := noise(shape, dtype), axes), tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), values, strict=True)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("samples", [(), (3,), (4,)])
def test_png_is_exact_across_bands(tmp_path, dtype, samples):
    values = noise((90, 70, *samples), dtype)
    nf.write(values, tmp_path / "a.png", resources=nf.Resources(memory="50kB"))
    decoded = imagecodecs.png_decode((tmp_path / "a.png").read_bytes())
    np.testing.assert_array_equal(decoded, values, strict=True)


@pytest.mark.parametrize(
    ("suffix", "value", "expected"),
    [
        ("png", np.float32(0.5), 32768),
        ("png", np.float32(np.nan), 0),
        ("png", np.int32(300), 300),
        ("png", True, 255),
        ("jpg", np.uint16(200), 200),
        ("jpg", np.uint16(2048), 128),
        ("jpg", np.float64(0.2), 51),
    ],
)
def test_pictures_scale_only_what_they_cannot_hold(tmp_path, suffix, value, expected):
    with listening() as messages:
        nf.write(np.full((8, 8), value), path := tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(nf.read(path), expected)
    assert bool(messages.warnings) == (value != expected and value is not True)


@pytest.mark.parametrize("suffix", ALL)
def test_a_photographs_profile_and_exif_survive(tmp_path, suffix):
    profile = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
    (frames := tmp_path / "frames").mkdir()
    for index in range(3):
        tags = PIL.Image.Exif()
        tags.update({271: "Maker", 274: 6, 0x8769: {0x8827: 100 + index}, 0x8825: {1: "N"}})
        save_frame(frames / f"{index}.jpg", noise((8, 10, 3)), exif=tags, icc_profile=profile)
    nf.write(nf.fuse(frames, "mean").image, path := tmp_path / f"a.{suffix}")

    result = nf.read(path)
    (tags := PIL.Image.Exif()).load(result.metadata.exif)
    assert (result.shape, result.metadata.icc_profile) == ((10, 8, 3), profile)
    assert (tags[271], tags.get(274), tags.get_ifd(0x8769)) == ("Maker", None, {0x8827: 101})
    if suffix != "ome.zarr":
        with PIL.Image.open(path) as picture:
            assert picture.info["icc_profile"] == profile
            assert picture.getexif().get_ifd(0x8825) == {1: "N"}


@pytest.mark.parametrize("suffix", ["ome.tif", "tif"])
def test_bigtiff_keeps_pixels_and_exif(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(f"napari_fusion.saving.{suffix.replace('.', '_')}f.CLASSIC_TIFF_BYTES", 0)
    (tags := PIL.Image.Exif())[0x8769] = {0x8827: 200, 0xA434: "A lens"}
    image = nf.Image(values := noise((8, 10, 3)), metadata=Metadata(exif=tags.tobytes()))
    nf.write(image, path := tmp_path / f"a.{suffix}")
    with tifffile.TiffFile(path) as tiff:
        assert tiff.is_bigtiff and tiff.pages[0].tags["ExifTag"].value["LensModel"] == "A lens"
    assert_reads(result := nf.read(path), values)
    assert result.metadata.exif == image.metadata.exif


class Blank(Pixels):
    def read(self, box):
        return np.ones(shape_of(box), self.dtype)


@pytest.mark.parametrize("suffix", [*FULL, "png"])
def test_writing_stays_within_the_budget(tmp_path, suffix):
    nf.write(noise((8, 8)), tmp_path / f"imports.{suffix}")
    image = nf.Image(Blank((2048, 4096), "uint16", (256, 512)))
    tracemalloc.start()
    nf.write(image, tmp_path / f"a.{suffix}", resources=nf.Resources(memory="15MB", workers=2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6 < image.pixels.nbytes


@pytest.mark.parametrize(
    "name", ["a.ome.tif", "a.ome.zarr", "a.tif", "a.png", "a.jpg", "a.nii", "a.nrrd", "a.dcm"]
)
def test_every_format_names_the_version_and_keeps_the_acquisition(tmp_path, name):
    taken = Acquisition(
        objective="Apo λ 60×", numerical_aperture=1.4, emissions=(525,), date="2020-01-02T03:04:05"
    )
    stack = nf.Image(noise((3, 16, 20)), "ZYX", metadata=Metadata(acquisition=taken))
    nf.write(nf.fuse(stack, "max").image, path := tmp_path / name)
    assert nf.read(path).metadata.acquisition == taken
    files = [file for file in (path, *path.rglob("*")) if file.is_file()]
    assert any(f"napari-fusion {nf.__version__}".encode() in file.read_bytes() for file in files)

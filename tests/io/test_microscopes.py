"""Each microscope's files against what its own library gives."""

import shutil
import struct
import sys

import liffile
import nd2
import numpy as np
import pytest
import tifffile
import zarr
from pylibCZIrw import czi

import napari_fusion as nf
from napari_fusion import io
from tests.io.files import assert_reads, listening, noise, refused

CZI = "czi/CellDivision_T3_Z5_CH2_X240_Y170.czi"
ZSTD_CZI = "czi/CellDivision_T3_Z6_CH1_X300_Y200_DCV_ZSTD.czi"
ND2 = "nd2/cluster.nd2"
LIF = "lif/PR2729_frameOrderCombinedScanTypes.lif"


@pytest.fixture
def formats(real_data):
    return real_data / "formats"


@pytest.mark.parametrize(("name", "axes"), [(CZI, "TCZYX"), (ZSTD_CZI, "TZYX")])
def test_czi(formats, name, axes):
    with czi.open_czi(str(formats / name)) as file:
        sizes = [file.total_bounding_box[axis][1] for axis in "TCZ"]
        planes = [file.read(plane=dict(zip("TCZ", n, strict=True))) for n in np.ndindex(*sizes)]
    image = nf.read(formats / name)
    assert_reads(image, np.reshape(planes, (*sizes, *planes[0].shape)).squeeze(), axes)
    assert image.spacing == pytest.approx((0.32, 0.0905767, 0.0905767))
    assert (image.units, image.metadata.value_range) == (("µm",) * 3, (0, 2**14 - 1))
    assert image.metadata.time_step == pytest.approx(60.075, abs=0.01)


def test_czi_scenes_are_stitched_and_colours_are_rgb(tmp_path):
    scenes = noise((2, 3, 20, 60, 3))
    with czi.create_czi(str(path := tmp_path / "mosaic é.czi")) as file:
        for scene, z, half in np.ndindex(2, 3, 2):
            tile = np.ascontiguousarray(scenes[scene, z, :, 30 * half : 30 * half + 30, ::-1])
            file.write(tile, (500 * scene + 30 * half, -7), {"Z": z}, scene=scene)
    assert_reads(nf.read(path), scenes, "PZYXS")
    assert_reads(nf.read(path, series=1), scenes[1], "ZYXS")


@pytest.mark.parametrize("packing", [None, "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"])
def test_the_fields_of_a_czi_mosaic_keep_their_overlap(tmp_path, packing):
    fields = noise((2, 3, 20, 30, 3), "uint16")
    with czi.create_czi(str(path := tmp_path / "a.czi"), compression_options=packing) as file:
        for z, field in np.ndindex(3, 2):
            file.write(fields[field, z, ..., ::-1].copy(), (25 * field, 2 * field), {"Z": z})
        file.write_metadata(scale_x=5e-7, scale_y=5e-7)
    assert nf.read(path).shape == (3, 22, 55, 3)
    assert_reads(image := nf.read(path, series="fields"), fields, "PZYXS")
    assert image.metadata.positions[1].origin[1:] == pytest.approx((1, 12.5))


@pytest.mark.parametrize("name", ["czi-two-tiles/mosaic_test.czi", "czi-with-z/tiles_time_z.czi"])
def test_real_czi_fields_make_up_their_scene(real_data, name):
    scene, fields = (nf.read(real_data / "mosaics" / name, series=s) for s in (0, "fields"))
    pasted = np.zeros(scene.shape, scene.dtype)
    for values, position in zip(np.asarray(fields), fields.metadata.positions, strict=True):
        corner = (position.origin[1:] - scene.affine[-3:-1, -1]) / scene.spacing[-2:]
        top, left = np.rint(corner).astype(int)
        pasted[..., top : top + values.shape[-2], left : left + values.shape[-1]] = values
    np.testing.assert_array_equal(pasted, np.asarray(scene))


def test_nd2(formats):
    image = nf.read(formats / ND2)
    with nd2.ND2File(formats / ND2) as file:
        assert_reads(image, file.asarray(), "".join(file.sizes))
        assert image.spacing == file.voxel_size()[::-1]
    assert image.channel_names == ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS")
    assert image.metadata.channel_colours == ("#78e90f", "#fe0100")
    assert image.affine[:3, -1] == pytest.approx((3912.3375, -4155.4627, -26056.9512))
    assert image.metadata.acquisition.objective == "Plan Apo λ 60x"
    assert image.metadata.channel_modes == ("confocal", "confocal")
    assert image.metadata.value_range == (0, 4095)


def test_lif(formats):
    image = nf.read(formats / LIF)
    with liffile.LifFile(formats / LIF) as file:
        assert_reads(image, file.images[0].asarray(), "TPZCYX")
        places = [file.images[0].coords[axis] * 1e6 for axis in "ZYX"]
    assert image.spacing == pytest.approx([abs(values[1] - values[0]) for values in places])
    assert image.metadata.z_positions == pytest.approx(places[0])
    assert image.metadata.channel_colours == ("#00ff00", "#ff0000")
    assert image.metadata.positions[1].origin[1:] == pytest.approx((286.40625, 53.59375))
    assert image.metadata.positions[1].cell == (1, 0)


def test_a_colour_cameras_lif_has_padded_bgr_rows_and_a_section_is_named(tmp_path):
    stack = noise((2, 6, 5, 3))
    data = np.pad(stack[..., ::-1].reshape(2, 6, 15), [(0, 0), (0, 0), (0, 3)]).tobytes()
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - n}" Resolution="8" Min="0" Max="255" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{n}" '
        'BitInc="0"/>'
        for n in range(3)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" '
        f'Length="{count - 1}e-6" Unit="m" BytesInc="{step}" BitInc="0"/>'
        for axis, count, step in [(1, 5, 3), (2, 6, 18), (3, 2, 108)]
    )
    section = dimensions.replace('DimID="2"', 'DimID="4"').replace('Elements="5"', 'Elements="6"')
    elements = "".join(
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{sizes}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{len(data)}" MemoryBlockID="M1"/></Element>'
        for name, sizes in (("A", dimensions), ("Side", section))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="Project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16le")
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(data), 0x2A, 2) + "M1".encode("utf-16le")
    (path := tmp_path / "a.lif").write_bytes(header + block + data)
    with listening() as messages:
        assert_reads(nf.read(path), stack, "ZYXS")
    assert messages.warnings == ["Left out of a.lif: 'Side' (an XZT scan)."]


@pytest.mark.parametrize(
    "name",
    [
        "lsm/test.lsm",
        "imagej/2ch_ij.tif",
        "imagej/32x32x6x12-IJ-LUT.tif",
        "ome-tiff/z-series.ome.tif",
        "ome-tiff/multi-channel-z-series.ome.tif",
        "ome-tiff/multifile/multifile-Z1.ome.tiff",
    ],
)
def test_kinds_of_tiff(formats, name):
    with tifffile.TiffFile(formats / name) as file:
        assert_reads(nf.read(formats / name), file.asarray(), file.series[0].axes)


def test_lsm_calibration(formats):
    image = nf.read(formats / "lsm/test.lsm")
    assert (image.spacing, image.units) == (pytest.approx((0.691888,) * 2), ("µm", "µm"))


@pytest.mark.parametrize(("name", "axes"), [("image-02.zarr", "YX"), ("image-03.zarr", "ZYX")])
def test_ome_zarr(formats, name, axes):
    path = formats / "ome-zarr" / name
    assert_reads(nf.read(path), zarr.open_array(path / "0", mode="r")[:], axes)


def test_a_set_of_ome_tiffs_opens_from_any_member_until_one_is_lost(formats, tmp_path):
    folder = shutil.copytree(formats / "ome-tiff/multifile", tmp_path / "set")
    files = sorted(folder.iterdir())
    stack = np.stack([tifffile.imread(file, key=0) for file in files])
    for source in (folder, files[3], files):
        image = nf.read(source)
        assert_reads(image, stack, "ZYX")
        assert sorted(image.metadata.paths) == list(map(str, files))
    files[2].unlink()
    with refused("multifile-Z3.ome.tiff is missing"):
        nf.read(files[0])


@pytest.mark.parametrize("name", [CZI, ZSTD_CZI, ND2, LIF, "lsm/test.lsm"])
def test_truncated_files_are_refused(formats, tmp_path, name):
    data = (formats / name).read_bytes()
    (path := tmp_path / name.rpartition("/")[2]).write_bytes(data[: len(data) * 2 // 3])
    with refused(f"{path.name} is truncated"):
        np.asarray(nf.read(path))


@pytest.mark.parametrize(("name", "package"), [(ND2, "nd2"), (LIF, "liffile")])
def test_a_missing_reader_says_what_to_install(formats, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"napari_fusion.io.{name[:3]}", raising=False)
    assert io.can_read(formats / name)
    with refused(rf"needs the package {package}.*napari-fusion\[formats\]"):
        nf.read(formats / name)


@pytest.mark.parametrize("name", [CZI, ND2, LIF])
def test_metadata_reaches_the_fused_file(formats, tmp_path, name):
    source = nf.read(formats / name)
    nf.write(nf.fuse(source, "max").image, tmp_path / "fused.ome.tif")
    fused = nf.read(tmp_path / "fused.ome.tif")
    assert_reads(fused, np.max(np.asarray(source), source.axes.index("Z")))
    assert (fused.axes, fused.spacing) == (source.axes.replace("Z", ""), source.spacing[1:])
    assert fused.metadata.acquisition == source.metadata.acquisition
    assert fused.channel_names == source.channel_names
    assert fused.metadata.channel_colours == source.metadata.channel_colours

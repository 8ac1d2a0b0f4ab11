"""What a file lacks, or holds besides its picture, is neither black nor passed over in silence."""

import numpy as np
import pytest
import tifffile
import zarr
from pylibCZIrw import czi

import napari_fusion as nf
from napari_fusion.core.image import picked
from napari_fusion.io.locations import reading
from napari_fusion.io.missing import with_lone_planes
from tests.io.files import assert_reads, listening, noise, refused


def write_czi(path, planes):
    with czi.create_czi(str(path)) as file:
        for (scene, channel, z), plane in planes.items():
            file.write(plane[..., None], (50 * scene, 0), {"C": channel, "Z": z}, scene=scene)
    return path


def test_czi_numbers_need_not_start_at_zero(tmp_path):
    stack = noise((2, 3, 8, 10), "uint16")
    planes = {(2, 1 + 2 * c, 5 + z): stack[c, z] for c, z in np.ndindex(2, 3)}
    assert_reads(nf.read(write_czi(tmp_path / "a.czi", planes)), stack, "CZYX")


def test_czi_scenes_of_unequal_depth(tmp_path):
    stack = noise((4, 8, 10), "uint16")
    planes = {(scene, 0, z): stack[z] for scene, count in enumerate((2, 4)) for z in range(count)}
    path = write_czi(tmp_path / "a.czi", planes)
    assert_reads(nf.read(path, series=0), stack[:2], "ZYX")
    with listening() as messages:
        assert_reads(image := nf.read(path), np.stack([stack[[0, 1, 1, 1]], stack]), "PZYX")
    assert "last plane of 'Series #0' is repeated" in messages.warnings[0]
    assert [position.planes for position in image.metadata.positions] == [2, None]
    assert picked(image, "P", 0).metadata.z_positions == (0, 1, 1, 1)


def test_a_czi_channel_taken_once_is_repeated(tmp_path):
    stack = noise((4, 8, 10), "uint16")
    planes = {(0, 0, z): stack[z] for z in range(3)} | {(0, 1, 1): stack[3]}
    assert_reads(nf.read(write_czi(tmp_path / "a.czi", planes)), stack[[[0, 1, 2], [3, 3, 3]]])


def test_an_ome_tiff_may_list_fewer_planes_than_its_sizes(tmp_path):
    stack = noise((4, 8, 10))
    links = "".join(
        f'<TiffData IFD="{n}" FirstC="{c}" FirstZ="{z}" PlaneCount="1"/>'
        for n, (c, z) in enumerate([(0, 0), (0, 1), (0, 2), (1, 1)])
    )
    xml = (
        '<OME><Image><Pixels DimensionOrder="XYZCT" SizeX="10" SizeY="8" SizeZ="3" SizeC="2" '
        f'SizeT="1">{links}</Pixels></Image></OME>'
    )
    options = {"description": xml, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **options)
    assert_reads(nf.read(path), stack[[[0, 1, 2], [3, 3, 3]]], "CZYX")


def test_a_blank_plane_is_filled_only_from_a_lone_picture():
    stack = np.zeros((4, 3, 20, 30), np.uint16)
    stack[0], stack[1, 2], stack[2, :2], stack[3, 1, 5, 5] = 7, noise((20, 30)), 9, 200
    expected = stack.copy()
    expected[1] = stack[1, 2]
    assert_reads(with_lone_planes(nf.Image(stack, "CZYX")), expected)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize(
    ("extras", "kept"),
    [(["unspecified"], 3), (["unassalpha"], 4), (["unassalpha", "unspecified"], 4)],
)
def test_only_alpha_is_alpha(tmp_path, planar, extras, kept):
    picture = noise((8, 10, 3 + len(extras)))
    stored = picture if planar == "contig" else np.moveaxis(picture, -1, 0)
    options = {"photometric": "rgb", "planarconfig": planar, "metadata": None}
    tifffile.imwrite(path := tmp_path / "a.tif", stored, extrasamples=extras, **options)
    with listening() as messages:
        assert_reads(nf.read(path), picture[..., :kept], "YXS")
    assert len(messages.notes) == ("unspecified" in extras)


@pytest.mark.parametrize(("kind", "colours"), [("rgb", 3), ("minisblack", 1)])
def test_premultiplied_colours_are_made_straight(tmp_path, kind, colours):
    picture = np.uint8([[[40] * colours + [51], [0] * colours + [0]]] * 2)
    options = {"photometric": kind, "extrasamples": ["assocalpha"], "metadata": None}
    tifffile.imwrite(path := tmp_path / "a.tif", picture, **options)
    assert np.asarray(nf.read(path))[0].tolist() == [[200, 200, 200, 51], [0, 0, 0, 0]]


def test_a_plate_with_an_absent_well_and_a_shallow_field(tmp_path):
    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w", zarr_format=2)
    root.attrs["plate"] = {"wells": [{"path": well} for well in ("B/6", "B/7", "C/1")]}
    for well, planes in (("B/6", 3), ("C/1", 2)):
        root.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        field = root.require_group(f"{well}/0")
        field.create_array("0", data=np.ones((planes, 8, 10), "u1"))
        field.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]
    with listening() as messages:
        assert_reads(image := nf.read(path), np.ones((2, 3, 8, 10), "u1"), "PZYX")
    assert [(p.well, p.field) for p in image.metadata.positions] == [("B06", 0), ("C01", 0)]
    assert "'B/7', which it lacks" in messages.warnings[0]


def test_what_a_library_cannot_decode_is_not_called_damaged(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise((8, 10)), compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["Compression"].overwrite(32809)  # ThunderScan.
    with refused("feature that its reader lacks"):
        np.asarray(nf.read(path))
    with refused("is truncated or damaged"), reading(str(path)):
        raise EOFError
    with refused("needs a package that cannot be loaded"), reading(str(path)):
        raise ModuleNotFoundError("No module named 'xmlschema'")


def test_a_channel_of_one_plane_does_not_make_its_position_shallow(tmp_path):
    for position, depth in enumerate((4, 2)):
        for channel, shape in enumerate([(8, 10), (depth, 8, 10)]):
            path = tmp_path / f"pos{position}_ch{channel}.tif"
            tifffile.imwrite(path, noise(shape), photometric="minisblack")
    image = nf.read(tmp_path)
    assert image.sizes == {"P": 2, "C": 2, "Z": 4, "Y": 8, "X": 10}
    assert [position.planes for position in image.metadata.positions] == [None, 2]


# `focus` blends a whole stack of up to three planes in another way, so it gets more.
@pytest.mark.parametrize(("method", "depths"), [("mean", (4, 2)), ("focus", (7, 4))])
def test_a_shallow_position_is_fused_from_its_own_planes(tmp_path, method, depths):
    stack = noise((depths[0], 24, 32))
    for position, depth in enumerate(depths):
        for z in range(depth):
            tifffile.imwrite(tmp_path / f"pos{position}_z{z}.tif", stack[z])
    with listening():
        fused = np.asarray(nf.fuse(tmp_path, method).image)
        for own, depth in zip(fused, depths, strict=True):
            alone = nf.fuse(nf.Image(stack[:depth], "ZYX"), method).image
            np.testing.assert_allclose(own, alone, atol=1)

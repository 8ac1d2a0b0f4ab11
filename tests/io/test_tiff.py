import struct
import tracemalloc

import numpy as np
import PIL.Image
import pytest
import tifffile

import napari_fusion as nf
from napari_fusion import io
from tests.io.files import assert_reads, listening, noise, refused

LAYOUTS = {
    "raw": {},
    "raw strips": {"rowsperstrip": 7},
    "big-endian": {"byteorder": ">"},
    "BigTIFF": {"bigtiff": True},
    "LZW": {"compression": "lzw", "rowsperstrip": 8, "predictor": True},
    "big-endian LZW": {"compression": "lzw", "byteorder": ">"},
    "PackBits": {"compression": "packbits"},
    "tiles": {"tile": (16, 32)},
    "zstd tiles": {"tile": (32, 16), "compression": "zstd"},
    "no metadata": {"metadata": None},
    "OME": {"ome": True, "metadata": {"axes": "ZYX"}},
    "volume tiles": {"tile": (2, 16, 16), "volumetric": True},
    "one header": {"truncate": True},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stäck 1.TIF"


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_by_window(path, layout, dtype):
    stack = noise((5, 37, 50), dtype)
    tifffile.imwrite(path, stack, **LAYOUTS[layout])
    image = nf.read(path)
    assert_reads(image, stack, "ZYX")
    assert (image.metadata.name, image.metadata.paths) == ("stäck 1", (str(path),))


@pytest.mark.parametrize("options", [{}, {"tile": (16, 16)}, {"compression": "lzw"}])
@pytest.mark.parametrize("planar", [False, True])
def test_colours_come_last(path, planar, options):
    stack = noise((2, 20, 30, 3))
    stored, config = (np.moveaxis(stack, 3, 1), "separate") if planar else (stack, "contig")
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=config, **options)
    assert_reads(nf.read(path), stack, "ZYXS")


def test_jpeg_tiles_match_tifffile(path):
    tifffile.imwrite(path, noise((2, 40, 50, 3)), compression="jpeg", tile=(16, 16))
    assert_reads(nf.read(path), tifffile.imread(path), "ZYXS")


@pytest.mark.parametrize(
    ("options", "chunks"),
    [
        ({}, (1, 1, 1)),
        ({"compression": "lzw", "rowsperstrip": 40}, (1, 40, 64)),
        ({"compression": "lzw", "rowsperstrip": 8}, (1, 8, 64)),
        ({"tile": (16, 32)}, (1, 16, 32)),
    ],
)
def test_chunks_say_what_a_read_costs(path, options, chunks):
    tifffile.imwrite(path, noise((2, 40, 64)), **options)
    assert nf.read(path).pixels.chunks == chunks


@pytest.mark.parametrize("shape", [(2, 100, 40_000), (2, 2000, 4000)])
def test_a_window_of_one_raw_strip_takes_little_memory(path, shape):
    stack = noise(shape, "uint16")
    tifffile.imwrite(path, stack)
    pixels = nf.read(path).pixels
    tracemalloc.start()
    window = pixels[1, :, 1000:1100]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(window, stack[1, :, 1000:1100])
    assert peak < stack[0].nbytes / 4


def test_pages_appended_one_by_one_are_planes(path):
    stack = noise((4, 20, 30))
    for plane in stack:
        tifffile.imwrite(path, plane, append=True)
    assert_reads(nf.read(path), stack, "ZYX")


def test_pillows_pages_are_planes_and_a_thumbnail_is_not(path):
    stack = noise((3, 40, 50))
    first, *others = map(PIL.Image.fromarray, [*stack, stack[0, :8, :8]])
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")
    assert_reads(nf.read(path), stack, "ZYX")


def test_pages_that_differ_only_in_compression_stay_in_order(path):
    stack = noise((4, 20, 30))
    with tifffile.TiffWriter(path) as tiff:
        for plane, codec in zip(stack, [None, "lzw", None, None], strict=True):
            tiff.write(plane, compression=codec, metadata=None)
    assert_reads(nf.read(path), stack, "ZYX")


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_page_of_another_size_is_named(path, metadata):
    with tifffile.TiffWriter(path) as tiff:
        for rows in (20, 20, 21, 20):
            tiff.write(noise((rows, 30)), metadata=metadata)
    with refused("Page 3 of stäck 1.TIF is 21 × 30"):
        nf.read(path)


def test_one_plane_keeps_its_z_axis(path):
    tifffile.imwrite(path, stack := noise((1, 20, 30)))
    assert_reads(nf.read(path), stack, "ZYX")


def test_ambiguous_axes_say_how_to_give_them(path):
    tifffile.imwrite(path, stack := noise((2, 5, 20, 30)))
    with refused(r"stäck 1.TIF.*ambiguous.*--axes CZYX"):
        nf.read(path)
    assert_reads(nf.read(path, axes="zcyx"), stack, "ZCYX")
    with refused("give 4 letters"):
        nf.read(path, axes="ZYX")


@pytest.mark.parametrize("axes", ["ZYX", "YXZ"])
def test_three_planes_stored_as_colours_can_be_named(path, axes):
    stack = noise((3, 20, 30))
    tifffile.imwrite(path, stack, photometric="rgb", planarconfig="separate", metadata=None)
    assert nf.read(path).axes == "YXS"
    assert_reads(nf.read(path, axes=axes), stack, "ZYX")


@pytest.mark.parametrize("count", [3, 4])
def test_a_bare_array_of_few_planes_is_a_stack(path, count):
    with pytest.warns(DeprecationWarning, match="stored as RGB"):
        tifffile.imwrite(path, stack := noise((count, 20, 30), "uint16"))
    assert_reads(nf.read(path), stack, "ZYX")


def test_palette_inverted_and_one_bit_pictures_read_as_they_look(path):
    colour = PIL.Image.fromarray(noise((20, 30, 3)))
    for mode, shown in (("P", "RGB"), ("1", "L"), ("LA", "RGBA")):
        colour.convert(mode).save(path)
        assert_reads(nf.read(path), np.asarray(colour.convert(mode).convert(shown)))
    colour.convert("CMYK").save(path)
    assert_reads(nf.read(path), np.asarray(colour))
    tifffile.imwrite(path, values := noise((20, 30)), photometric="miniswhite")
    assert_reads(nf.read(path), 255 - values)


def test_the_orientation_tag_is_applied(path):
    tifffile.imwrite(path, values := noise((20, 30)), extratags=[(274, "H", 1, 6)])
    assert_reads(nf.read(path), np.rot90(values, -1))


def test_imagej_calibration(path):
    info = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 2.5, "finterval": 3, "tunit": "min"}
    info["Labels"] = ["DAPI", "GFP"] * 6
    stack = noise((2, 3, 2, 20, 30), "uint16")
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 2), metadata=info)
    image = nf.read(path)
    assert_reads(image, stack, "TZCYX")
    assert (image.spacing, image.units) == ((2.5, 0.5, 0.25), ("µm",) * 3)
    assert (image.channel_names, image.metadata.time_step) == (("DAPI", "GFP"), 180)


@pytest.mark.parametrize(("written", "origin"), [(8, -2), ("8,0", -2), ("NaN", 0), ("none", 0)])
def test_imagej_origin(path, written, origin):
    info = {"unit": "um", "xorigin": written}
    tifffile.imwrite(path, noise((20, 30)), imagej=True, resolution=(4, 4), metadata=info)
    assert nf.read(path).affine[:2, 2].tolist() == [0, origin]


@pytest.mark.parametrize(("dots", "step", "unit"), [(300, 1, None), (50_800, 0.5, "µm")])
def test_print_resolution_is_no_calibration(path, dots, step, unit):
    tifffile.imwrite(path, noise((20, 30)), resolution=(dots, dots), resolutionunit="inch")
    image = nf.read(path)
    assert (image.spacing, image.units) == (pytest.approx((step, step)), (unit, unit))


def test_ome_metadata(path):
    info = {
        "axes": "ZCYX",
        "PhysicalSizeX": 250,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.25,
        "PhysicalSizeZ": 2,
        "SignificantBits": 12,
        "Channel": {"Name": ["a & b", "c"], "Color": [-16776961, 16711935]},
        "Plane": {"PositionZ": [9000, 9000, 7000, 7000, 4000, 4000], "PositionZUnit": ["nm"] * 6},
    }
    tifffile.imwrite(path, noise((3, 2, 20, 30), "uint16"), ome=True, metadata=info)
    image = nf.read(path)
    assert (image.spacing, image.units) == ((2, 0.25, 250), ("µm", "µm", "nm"))
    assert image.channel_names == ("a & b", "c")
    assert image.metadata.channel_colours == ("#ff0000", "#00ff00")
    assert image.metadata.value_range == (0, 4095)
    assert image.metadata.z_positions == pytest.approx((9, 7, 4))


@pytest.mark.parametrize(("text", "heights"), [("NaN", None), ("", None), ("7,5", (9, 7.5, 4))])
def test_odd_plane_positions_do_not_spoil_a_file(path, text, heights):
    info = {"axes": "ZYX", "Plane": {"PositionZ": [9, 7, 4]}}
    tifffile.imwrite(path, stack := noise((3, 20, 30)), ome=True, metadata=info)
    xml = tifffile.tiffcomment(path).replace('PositionZ="7"', f'PositionZ="{text}"')
    tifffile.tiffcomment(path, xml)
    assert_reads(image := nf.read(path), stack, "ZYX")
    assert image.metadata.z_positions == heights


def write_ome_images(path, stacks):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for name, stack in stacks.items():
            tiff.write(stack, metadata={"axes": "ZYX", "Name": name})


def test_images_that_are_alike_are_positions(path):
    stacks = noise((2, 5, 20, 30))
    write_ome_images(path, {"A1": stacks[0], "B2": stacks[1]})
    image = nf.read(path)
    assert_reads(image, stacks, "PZYX")
    assert list(image.metadata.position_names) == io.list_series(path) == ["A1", "B2"]
    for wanted in ("B2", 1, "1"):
        assert_reads(nf.read(path, series=wanted), stacks[1], "ZYX")
    with refused("did you mean 'B2'"):
        nf.read(path, series="B3")
    with refused("from 0 to 1"):
        nf.read(path, series=2)


def test_of_different_images_the_largest_is_read_with_a_warning(path):
    write_ome_images(path, {"small": noise((2, 8, 8)), "large": (large := noise((5, 20, 30)))})
    with listening() as messages:
        assert_reads(nf.read(path), large)
    assert "'large' is read" in messages.warnings[0]


def test_a_companion_file_describes_a_set(tmp_path):
    stack, links = noise((3, 8, 10)), ""
    for z, plane in enumerate(stack):
        links += f'<TiffData FirstZ="{z}"><UUID FileName="{z}é.tif">urn:uuid:{z}</UUID></TiffData>'
        own = f'<OME UUID="urn:uuid:{z}"><BinaryOnly MetadataFile="a.companion.ome"/></OME>'
        tifffile.imwrite(tmp_path / f"{z}é.tif", plane, description=own, metadata=None)
    (companion := tmp_path / "a.companion.ome").write_text(
        '<OME><Image><Pixels DimensionOrder="XYZCT" SizeX="10" SizeY="8" SizeZ="3" SizeC="1" '
        f'SizeT="1" PhysicalSizeZ="2">{links}</Pixels></Image></OME>',
        "utf-8-sig",
    )
    for source in (tmp_path, tmp_path / "1é.tif"):
        assert_reads(image := nf.read(source), stack, "ZYX")
        assert image.spacing[0] == 2
    companion.write_text("")
    with refused("a.companion.ome is truncated"):
        nf.read(tmp_path)
    companion.unlink()
    with refused("a.companion.ome is missing"):
        nf.read(tmp_path)


def test_a_raw_photograph_is_not_read_as_its_thumbnail(tmp_path):
    tifffile.imwrite(tmp_path / "a.NEF", noise((8, 10, 3)))
    with refused("not a raw file that rawpy knows"):
        nf.read(tmp_path / "a.NEF")


def test_planes_that_the_description_names_are_no_colours(path):
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": {"axes": "TCYX"}}
    tifffile.imwrite(path, stack := noise((2, 3, 8, 10)), **options)
    assert_reads(nf.read(path), stack, "TCYX")


def test_stored_levels_serve_overviews(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(noise((2, 65, 99)), subifds=1, tile=(16, 16), metadata={"axes": "ZYX"})
        tiff.write(np.full((2, 32, 49), 7, np.uint8), subfiletype=1, tile=(16, 16))
    pixels = nf.read(path).pixels
    np.testing.assert_array_equal(pixels.reduced((1, 2, 2)), np.full((2, 33, 50), 7))
    np.testing.assert_array_equal(pixels.reduced((1, 4, 4)), np.full((2, 17, 25), 7))
    assert np.ptp(pixels.reduced((1, 3, 3))) > 0


@pytest.mark.parametrize(
    "options", [*LAYOUTS.values(), {"imagej": True}, {"imagej": True, "compression": "zlib"}]
)
def test_a_file_cut_anywhere_is_refused_or_whole(path, options, caplog):
    tifffile.imwrite(path, stack := noise((5, 37, 50)), **options)
    data = path.read_bytes()
    for length in [0, 6, *range(100, len(data), 997), len(data) - 40]:
        path.write_bytes(data[:length])
        try:
            image = nf.read(path)
        except nf.FusionError as error:
            assert "stäck 1.TIF is truncated" in str(error)
        else:
            assert_reads(image, stack)
    assert not caplog.records


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (16, 16)}])
@pytest.mark.parametrize("side", [60_000, 2**31])
def test_an_absurd_header_is_refused(path, side, options):
    tifffile.imwrite(path, noise((20, 30)), metadata=None, **options)
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        tags = tiff.pages[0].tags
        for code in {256, 257, 278} & set(tags.keys()):
            struct.pack_into("<I", data, tags[code].valueoffset, side)
    path.write_bytes(data)
    with refused("header claims"):
        nf.read(path)


@pytest.mark.parametrize("size", [b"2000000000", b"0000900000"])
def test_absurd_ome_sizes_are_refused_before_tifffile_lists_the_planes(path, size):
    xml = tifffile.OmeXml()
    xml.addimage("uint8", (2, 20, 30), (2, 1, 1, 20, 30, 1), axes="ZYX")
    text = xml.tostring().encode().replace(b'SizeZ="2"', b'SizeZ="%b"' % size)
    tifffile.imwrite(path, noise((2, 20, 30)), description=text, metadata=None)
    with refused("header claims"):
        nf.read(path)


def test_a_corrupt_tile_and_a_vanished_file_are_named(path):
    tifffile.imwrite(path, noise((2, 32, 32)), tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        offset = tiff.pages[1].dataoffsets[2]
    earlier = nf.read(path)
    data = path.read_bytes()
    path.write_bytes(data[:offset] + bytes(20) + data[offset + 20 :] + b"\0")
    with refused("stäck 1.TIF changed"):
        np.asarray(earlier)
    image = nf.read(path)
    with refused("stäck 1.TIF is truncated or damaged"):
        np.asarray(image)
    path.unlink()
    with refused("does not exist"):
        np.asarray(image)

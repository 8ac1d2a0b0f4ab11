"""Pixel sizes, heights, stage positions and values, from each kind of TIFF through to results."""

import json
import struct

import numpy as np
import ome_types
import pytest
import tifffile
import zarr

import napari_fusion as nf
from napari_fusion.core.image import Acquisition, Metadata, Position, cropped, picked, reduced
from napari_fusion.io.descriptions import lsm, metamorph
from napari_fusion.io.series import Series, as_image
from napari_fusion.io.stages import without_stage_play
from tests.io.files import assert_reads, listening, noise

SIZES = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}


def write_positions(path, places, unit="µm", step=2.0):
    stacks = noise((len(places), 3, 8, 10), "uint16")
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for stack, (z, y, x) in zip(stacks, places, strict=True):
            planes = {"PositionX": [x] * 3, "PositionY": [y] * 3}
            planes["PositionZ"] = [z + step * index for index in range(3)]
            planes |= {f"{key}Unit": [unit] * 3 for key in planes}
            info = {"axes": "ZYX", "Plane": planes} | SIZES
            tiff.write(stack, photometric="minisblack", metadata=info)
    return path


def origins(image):
    return np.array([picked(image, "P", n).affine[:-1, -1] for n in range(image.sizes["P"])])


@pytest.mark.parametrize(("unit", "size"), [("µm", 1), ("mm", 1e3), ("Å", 1e-4), ("thou", 25.4)])
def test_each_position_has_its_own_origin_in_any_unit(tmp_path, unit, size):
    places = np.array([(10, -20, 30), (14, 50, 700)])
    image = nf.read(write_positions(tmp_path / "a.ome.tif", places / size, unit, 2 / size))
    np.testing.assert_allclose(origins(image), places)
    assert picked(image, "P", 1).metadata.z_positions == pytest.approx((14, 16, 18))
    part = cropped(image, {"Z": slice(1, 3), "X": slice(4, 8), "P": slice(1, 2)})
    np.testing.assert_allclose(origins(part), [(16, 50, 702)])
    assert picked(part, "P", 0).metadata.z_positions == pytest.approx((16, 18))
    np.testing.assert_allclose(origins(reduced(image, {"X": 2})), places + np.array([0, 0, 0.25]))


@pytest.mark.parametrize("name", ["b.ome.tif", "b.ome.zarr", "b.tif"])
def test_positions_reach_the_result(tmp_path, name):
    source = write_positions(tmp_path / "a.ome.tif", [(10, -20, 30), (14, 50, 700)])
    nf.write(nf.fuse(source, "max").image, result := tmp_path / name)
    with listening() as messages:
        np.testing.assert_allclose(origins(nf.read(result)), [(-20, 30), (50, 700)])
    assert not messages.warnings
    if name == "b.ome.tif":
        images = ome_types.from_tiff(result).images
        assert [image.pixels.planes[0].position_x for image in images] == [30, 700]
    elif name == "b.ome.zarr":
        level = zarr.open(result / "1").attrs["ome"]["multiscales"][0]["datasets"][0]
        assert level["coordinateTransformations"][1]["translation"] == [50, 700]


@pytest.mark.parametrize(("step", "is_kept", "warnings"), [(-2, 1, 0), (0, 0, 0), (0.002, 0, 1)])
def test_heights_that_contradict_the_step_are_dropped(tmp_path, step, is_kept, warnings):
    with listening() as messages:
        image = nf.read(write_positions(tmp_path / "a.ome.tif", [(5, 0, 0)], step=step))
    assert image.metadata.z_positions == ((5, 3, 1) if is_kept else None)
    assert (image.spacing[0], len(messages.warnings)) == (2, warnings)


def test_a_stage_that_trembles_does_not_move_a_field(tmp_path):
    places = [(0, 3, 100), (0.7, 3.2, 99.9), (0, 3, 103)]
    files = [write_positions(tmp_path / f"{n}.ome.tif", [place]) for n, place in enumerate(places)]
    images = without_stage_play([nf.read(file) for file in files])
    assert [tuple(image.affine[:3, -1]) for image in images] == [places[0], places[0], places[2]]
    assert_reads(nf.fuse(files[:2], "max").image, np.asarray(images[0]))


def test_pixel_sizes_that_contradict_each_other_raise_a_warning(tmp_path):
    options = {"resolution": (1e4, 1e4), "resolutionunit": "centimeter", "metadata": SIZES}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noise((8, 10)), **options)
    with listening() as messages:
        assert nf.read(path).spacing == (0.5, 0.5)
    assert "0.5 µm along X in its OME metadata, but 1 µm" in messages.warnings[0]


@pytest.mark.parametrize(
    ("info", "function", "dtype", "unit"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1, "vunit": "Gray Value"}, lambda x: x - 32768, "i2", None),
        ({"cf": 0, "c0": -1024, "c1": 0.5, "vunit": "HU"}, lambda x: x / 2 - 1024, "f4", "HU"),
        ({"cf": 1, "c0": 1, "c1": 0, "c2": 2}, lambda x: 1 + 2 * x**2, "f4", None),
        ({"cf": 5, "c0": 3, "c1": 0.5}, lambda x: 3 * x**0.5, "f4", None),
        ({"cf": 0, "c0": 0, "c1": 1, "vunit": "um"}, lambda x: x, "u2", "um"),
    ],
)
def test_imagej_values_are_those_that_it_shows(tmp_path, info, function, dtype, unit):
    stack = noise((2, 8, 10), "uint16")
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata=info)
    assert_reads(image := nf.read(path), function(stack.astype(float)).astype(dtype))
    assert image.metadata.value_unit == unit


def write_micromanager(path, order, summary, plane):
    """Write planes at (channel, slice, frame, position), each filled with its number from 1."""
    head = json.dumps({"MicroManagerVersion": "2.0.1", "Frames": 1, "Prefix": "a"} | summary)
    data = bytearray(40) + head.encode()

    def put(part):
        data.extend(bytes(len(data) % 2))
        data.extend(part)
        return len(data) - len(part)

    text, state = b"ImageJ=1.53c\nunit=um\n\0", json.dumps(plane).encode() + b"\0"
    size = put(struct.pack("<II", 40_000, 1))
    shared = [(256, 4, 1, 4), (257, 4, 1, 4), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
    shared += [(277, 3, 1, 1), (278, 3, 1, 4), (279, 4, 1, 32), (282, 5, 1, size)]
    shared += [(283, 5, 1, size), (296, 3, 1, 3), (51123, 2, len(state), put(state))]
    first, index = [(270, 2, len(text), put(text))], []
    for number, key in enumerate(order):
        start, extra = put(b""), first * (number == 0)
        pixels = start + 6 + 12 * (13 + len(extra))
        tags = sorted([*shared, *extra, (273, 4, 1, pixels)])
        put(struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags))
        put(struct.pack("<I", (pixels + 32) * (number < len(order) - 1)))
        put(np.full(16, number + 1, "<u2").tobytes())
        index.append((*key, start))
    table = put(struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes())
    put(bytes(400))
    marks = (index[0][-1], 54773648, table, 483765892, 0, 99384722, 0, 2355492, len(head))
    data[:40] = b"II*\0" + struct.pack("<9I", *marks)
    path.write_bytes(data)
    return path


def test_micromanager_positions_and_a_channel_taken_once(tmp_path):
    entries = [
        {"Label": f"B6-Site_{n}", "GridRow": 0, "GridCol": n}
        | {"DevicePositions": [{"Position_um": [9]}, {"Position_um": [100 * n, -7]}]}
        for n in range(2)
    ]
    summary = {"Slices": 3, "Channels": 2, "Positions": 2, "z-step_um": 1.5}
    summary |= {"ChNames": ["GFP", "BF"], "StagePositions": entries}
    order = [(c, z, 0, p) for p in range(2) for c, z in [(0, 0), (0, 1), (1, 1), (0, 2)]]
    path = write_micromanager(tmp_path / "a_MMStack.ome.tif", order, summary, {"BitDepth": 12})
    with listening() as messages:
        image = nf.read(path)
    assert not messages.warnings
    assert (image.axes, image.spacing) == ("PZCYX", pytest.approx((1.5, 0.25, 0.25)))
    assert np.asarray(image)[1, ..., 0, 0].tolist() == [[5, 7], [6, 7], [8, 7]]
    assert image.channel_names == ("GFP", "BF")
    assert image.metadata.positions[1] == Position(
        origin=(None, -7, 100), cell=(0, 1), well="B06", field=1
    )


def test_a_micromanager_run_that_was_stopped_keeps_what_it_took(tmp_path):
    order = [(0, z, t, 0) for t in range(2) for z in range(2)]
    for name, part in (("a_MMStack.ome.tif", order[:2]), ("a_MMStack_1.ome.tif", order[2:])):
        write_micromanager(tmp_path / name, part, {"Slices": 2, "Frames": 9}, {"BitDepth": 12})
    with listening() as messages:
        image = nf.read(tmp_path / "a_MMStack.ome.tif")
    assert (image.axes, image.shape, len(image.metadata.paths)) == ("TZYX", (2, 2, 4, 4), 2)
    assert "after 2 of the 9" in messages.warnings[0]


def test_metaseries_pages(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as tiff:
        for z, plane in enumerate(noise((3, 8, 10), "uint16")):
            facts = {"spatial-calibration-x": 250, "spatial-calibration-y": 250}
            facts |= {"spatial-calibration-units": "nm", "z-position": 90 - 2.5 * z}
            facts |= {"stage-position-x": 3, "stage-position-y": 4, "_IllumSetting_": "Cy5"}
            text = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in facts.items())
            text = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
            tiff.write(plane, description=text, software="MetaSeries", metadata=None)
    image = nf.read(path)
    assert (image.spacing, image.units) == ((2.5, 250, 250), ("µm", "nm", "nm"))
    assert image.affine[:3, -1].tolist() == [90, 4000, 3000]
    assert (image.metadata.z_positions, image.channel_names) == ((90, 87.5, 85), ("Cy5",))


def test_stk_tags():
    info = {"XCalibration": 0.2, "YCalibration": 0.2, "CalibrationUnits": "um"}
    info |= {"ZDistance": np.full(3, -0.5), "StagePosition": np.array([[10.0, 20]] * 3)}
    series = Series(pixels=nf.Image(noise((3, 8, 10))).pixels, axes="ZYX")
    image = as_image(metamorph.from_stk(series, info, "a.stk"), "a.stk")
    assert (image.spacing, image.metadata.z_positions) == ((0.5, 0.2, 0.2), (0, -0.5, -1))
    assert image.affine[:3, -1].tolist() == [0, 20, 10]


def test_lsm_tiles_of_several_positions():
    info = {"VoxelSizeX": 1e-6, "VoxelSizeY": 1e-6, "DimensionM": 2, "DimensionP": 2}
    info["TilePositions"] = [[0, 0, 0], [9e-6, 0, 0]]
    info["Positions"] = [[0, 0, 0], [0, 1e-3, 0]]
    series = Series(pixels=nf.Image(noise((2, 2, 8, 10)), "PTYX").pixels, axes="PPYX")
    image = as_image(lsm.described(series, info), "a.lsm")
    np.testing.assert_allclose(origins(image), [(0, 0), (1000, 0), (0, 9), (1000, 9)])


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_standard_metadata_beats_the_record(tmp_path, name):
    affine = [[0.5, 0, 77], [0, 0.5, 0], [0, 0, 1]]
    image = nf.Image(noise((2, 8, 10)), "CYX", affine=affine, units="µm", channel_names=["a", "Cy"])
    nf.write(image, path := tmp_path / name)
    if name.endswith("tif"):
        xml = tifffile.tiffcomment(path).replace('SizeX="0.5"', 'SizeX="0.2"')
        xml = xml.replace('Name="Cy"', 'Name="GFP"').replace('PositionY="77.0"', 'PositionY="5"')
        tifffile.tiffcomment(path, xml.encode())
    else:
        header = json.loads((path / "zarr.json").read_text())
        ome = header["attributes"]["ome"]
        scale, shift = ome["multiscales"][0]["datasets"][0]["coordinateTransformations"]
        scale["scale"][2], shift["translation"][1] = 0.2, 5
        ome["omero"]["channels"][1]["label"] = "GFP"
        (path / "zarr.json").write_text(json.dumps(header))
    with listening() as messages:
        edited = nf.read(path)
    np.testing.assert_allclose(edited.affine, [[0.5, 0, 5], [0, 0.2, 0], [0, 0, 1]])
    assert edited.channel_names == ("a", "GFP")
    assert "has been changed" in messages.warnings[-1]


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.tif", "a.png"])
def test_results_keep_the_acquisition_and_a_lone_channels_name(tmp_path, name):
    text = "Plan \"Apo\" <60×> & <Pixels \t'oil'"
    taken = Acquisition(
        objective=text, numerical_aperture=1.4, emissions=(520.0,), date="2020-02-03T04:05:06"
    )
    known = Metadata(acquisition=taken)
    stack = nf.Image(noise((3, 8, 10)), units="µm", channel_names=[text], metadata=known)
    nf.write(nf.fuse(stack, "max").image, path := tmp_path / name)
    with listening() as messages:
        result = nf.read(path)
    assert (result.channel_names, result.metadata.acquisition) == ((text,), taken)
    assert not messages.warnings
    stored = (path / "zarr.json" if path.is_dir() else path).read_bytes()
    assert f"napari-fusion {nf.__version__}".encode() in stored
    if name == "a.ome.tif":
        ome = ome_types.from_tiff(path, validate=True)
        assert ome.instruments[0].objectives[0].model == text
        assert ome.images[0].acquisition_date.year == 2020
        channel = ome.images[0].pixels.channels[0]
        assert (channel.name.split(), channel.emission_wavelength) == (text.split(), 520)


def test_a_plate_in_ome_xml_names_its_wells(tmp_path):
    path = write_positions(tmp_path / "a.ome.tif", [(0, 0, 0), (0, 0, 9)])
    wells = "".join(
        f'<Well Row="{n}" Column="5"><WellSample><ImageRef ID="Image:{n}"/></WellSample></Well>'
        for n in range(2)
    )
    xml = tifffile.tiffcomment(path).replace("<Image ", f"<Plate>{wells}</Plate><Image ", 1)
    tifffile.tiffcomment(path, xml.encode())
    assert [position.well for position in nf.read(path).metadata.positions] == ["A06", "B06"]

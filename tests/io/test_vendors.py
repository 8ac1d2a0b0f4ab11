"""Imaris, DeltaVision, MRC, FluoView, camera raw and bioio, against what was put into them."""

import shutil
import struct
import subprocess
import sys
from types import SimpleNamespace

import dask.array as da
import h5py
import mrc
import mrcfile
import numpy as np
import pytest
import tifffile

import napari_fusion as nf
from napari_fusion.io.vendors import others
from tests.io.files import assert_reads, listening, noise, refused


def test_imaris_without_its_padding(tmp_path):
    stack = noise((2, 2, 3, 6, 10), "uint16")
    texts = {"Image": {"Unit": "nm", "ExtMin0": 100, "ExtMax0": 600, "LensPower": "40"}}
    texts["Channel 1"] = {"Name": "GFP é", "Color": "0 1 0", "LSMEmissionWavelength": "510 nm"}
    texts["TimeInfo"] = {f"TimePoint{n}": f"2020-01-01 10:0{n}:00.000" for n in (1, 2)}
    texts = {f"DataSetInfo/{name}": facts for name, facts in texts.items()}
    with h5py.File(path := tmp_path / "a.ims", "w") as file:
        for time, channel in np.ndindex(2, 2):
            name = f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}"
            padded = np.pad(stack[time, channel], [(0, 1), (0, 2), (0, 6)])
            file.create_dataset(f"{name}/Data", data=padded, chunks=(2, 4, 8), compression="gzip")
            texts[name] = {"ImageSizeX": 10, "ImageSizeY": 6, "ImageSizeZ": 3}
        for name, facts in texts.items():
            for key, value in facts.items():
                file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")
    assert_reads(image := nf.read(path), stack, "TCZYX")
    assert (image.spacing[2], image.units[2], image.affine[2, -1]) == (50, "nm", 125)
    assert (image.channel_names, image.metadata.time_step) == (("", "GFP é"), 60)
    assert image.metadata.acquisition.emissions == (None, 510)


@pytest.mark.parametrize("dtype", ["i1", "<u2", ">i2", "f4"])
def test_mrc(tmp_path, dtype):
    stack = noise((3, 6, 10), dtype[-2:])
    mrcfile.write(path := tmp_path / "a.mrc", stack.astype(dtype), voxel_size=(2, 3, 40))
    assert_reads(image := nf.read(path), stack, "ZYX")
    assert (image.spacing, image.units) == ((40, 3, 2), ("Å",) * 3)
    path.write_bytes(path.read_bytes()[:-1])
    with refused("a.mrc is truncated"):
        nf.read(path)


def test_a_stack_of_mrc_volumes_keeps_them_apart(tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", stack := noise((2, 3, 6, 10), "f4"))
    assert_reads(nf.read(path), stack, "PZYX")


def write_deltavision(path, stack, facts, times, sequence, order="<", more=()):
    """Write two channels. `facts` has the first floats of each section's extended header."""
    header, rows = bytearray(1024), np.zeros((*stack.shape[:-2], 40), f"{order}f4")
    rows[..., 8 : 8 + facts.shape[-1]] = facts
    for offset, layout, *values in [
        (0, "4i", 10, 6, stack.size // 60, 6),
        (40, "3f", 0.1, 0.1, 0.5),
        (92, "ih", rows.nbytes, -16224),
        (128, "2h", 8, 32),
        (162, "h", 10612),
        (180, "2h", times, sequence),
        (196, "3h", 2, 435, 525),
        *more,
    ]:
        struct.pack_into(order + layout, header, offset, *values)
    path.write_bytes(header + rows.tobytes() + stack.astype(f"{order}u2").tobytes())
    return path


@pytest.mark.parametrize(("order", "times"), [("<", 1), (">", 1), ("<", 0)])
def test_deltavision(tmp_path, order, times):
    stack, facts = noise((3, 2, 6, 10), "uint16"), np.zeros((3, 2, 11))
    facts[..., 2:5] = [[[5, 7, 20 + z / 2]] for z in range(3)]
    facts[..., 10] = 390, 475
    path = write_deltavision(tmp_path / "a.dv", stack, facts, times, 1, order)
    if times:
        np.testing.assert_array_equal(mrc.imread(str(path)), stack)
    assert_reads(image := nf.read(path), stack, "ZCYX")
    assert (image.spacing, image.affine[:3, -1].tolist()) == ((0.5, 0.1, 0.1), [20, 7, 5])
    taken = image.metadata.acquisition
    assert (taken.excitations, taken.emissions) == ((390, 475), (435, 525))
    assert (taken.magnification, taken.numerical_aperture) == (60, 1.42)


@pytest.mark.parametrize("has_panels", [True, False])
def test_deltavision_points_are_neither_planes_nor_times(tmp_path, has_panels):
    stack, facts = noise((2, 3, 2, 4, 6, 10), "uint16"), np.zeros((2, 3, 2, 4, 5))
    facts[1, ..., 1], facts[..., 2] = 30, np.reshape([5, 105, 55], (3, 1, 1))
    later = [(160, "h", 100), (844, "d", 1.6e9), (880, "i", 3)]
    layout = (2, 4, "<", later) if has_panels else (6, 2)
    image = nf.read(write_deltavision(tmp_path / "a.dv", stack, facts, *layout))
    assert_reads(image, stack, "TPCZYX")
    assert [position.origin[2] for position in image.metadata.positions] == [5, 105, 55]
    assert image.metadata.time_step == 30
    assert image.metadata.acquisition.date == ("2020-09-13T12:26:40+00:00" if has_panels else None)


def test_a_deltavision_stage_that_follows_a_cell_is_one_position(tmp_path):
    stack, facts = noise((4, 2, 3, 6, 10), "uint16"), np.zeros((4, 2, 3, 5))
    facts[..., 2] = 0.05 * np.arange(4)[:, None, None]
    assert nf.read(write_deltavision(tmp_path / "a.dv", stack, facts, 4, 2)).axes == "TCZYX"


def packed(oif):
    """Return an OIB file, which holds an OIF's files as the streams of a compound document."""
    if not shutil.which("gsf"):
        pytest.skip("needs libgsf-bin")
    (storage := oif.with_name("Storage00001")).mkdir()
    shutil.copy(oif, oif.with_name("Stream00000"))
    lines = ["[OibSaveInfo]", "MainFileName=Stream00000", "Stream00000=a.oif"]
    for number, file in enumerate(oif.with_suffix(".oif.files").iterdir(), 1):
        shutil.copy(file, storage / f"Stream{number:05}")
        lines.append(f"Stream{number:05}={storage.name}/{file.name}")
    oif.with_name("OibInfo.txt").write_text("\r\n".join(lines), "utf-16")
    command = ["gsf", "createole", "a.oib", "OibInfo.txt", "Stream00000", storage.name]
    subprocess.run(command, cwd=oif.parent, check=True, capture_output=True)
    return oif.with_name("a.oib")


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize(
    "step", ["Interval=1500.0", "Interval=0\nStartPosition=9000\nEndPosition=3000\nMaxSize=5"]
)
def test_fluoview(tmp_path, step, is_packed):
    stack = noise((2, 3, 6, 10), "uint16")
    (folder := tmp_path / "a [1].oif.files").mkdir()
    for c, z in np.ndindex(2, 3):
        tifffile.imwrite(folder / f"s_C{c + 1:03}Z{z + 1:03}.tif", stack[c, z])
    tifffile.imwrite(folder / "s_C001-R001.tif", stack[0, 0, :2])
    settings = (
        '[ProfileSaveInfo]\nName="a"\nVersion="2"\n[Channel 2 Parameters]\nDyeName="Cy5"\n'
        f'[Axis 3 Parameters Common]\nAxisCode="Z"\n{step}\nPixUnit="nm"\n'
        '[Reference Image Parameter]\nWidthConvertValue=0.2\nWidthUnit="um"\n'
        'HeightConvertValue=0.2\nHeightUnit="um"\n'
    )
    lens = 'ObjectiveLens Name="UPLSAPO  60X O  NA:1.35"\nObjectiveLens NAValue=1.35\n'
    (folder / "s_C001Z001.pty").write_text(f"[Acquisition Parameters Common]\n{lens}", "utf-16")
    (path := tmp_path / "a [1].oif").write_text(settings, "utf-16")
    with listening() as messages:
        assert_reads(image := nf.read(packed(path) if is_packed else path), stack, "CZYX")
    assert (image.spacing, image.channel_names) == ((1.5, 0.2, 0.2), ("", "Cy5"))
    assert "s_C001-R001.tif" in messages.notes[0]
    taken = image.metadata.acquisition
    assert (taken.magnification, taken.numerical_aperture) == (60, 1.35)


def write_dng(path, sensor, neutral, orientation=1):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tags += [(50717, "H", 1, 4095), (50728, "2I", 3, (neutral, 10, 1, 1, 7, 10))]
    tags += [(274, "H", 1, orientation), (50708, "s", 0, "Test")]
    tifffile.imwrite(path, sensor, photometric="cfa", extratags=tags, metadata=None, subfiletype=0)
    return path


def test_raw_frames_are_developed_alike(tmp_path):
    sensor = np.full((64, 96), 500, np.uint16)
    glint = sensor.copy()
    glint[:8, :8] = 3600
    first = nf.read(write_dng(tmp_path / "1.dng", sensor, 4))
    second = nf.read(write_dng(tmp_path / "2.dng", glint, 8))
    assert (first.axes, first.shape, first.dtype) == ("YXS", (64, 96, 3), np.uint16)
    np.testing.assert_array_equal(np.asarray(first)[20:], np.asarray(second)[20:])
    assert 0.2 < np.asarray(first).mean() / 65535 < 0.6
    turned = nf.read(write_dng(tmp_path / "3.dng", glint, 8, orientation=6))
    assert_reads(turned, np.rot90(np.asarray(second), -1))


def test_the_scenes_of_a_bioio_reader(tmp_path, monkeypatch):
    scenes = noise((2, 1, 2, 3, 6, 10))

    described = '<Image><Pixels><Channel/><Channel EmissionWavelength="510"/></Pixels></Image>'

    class Reader:
        scenes, channel_names = ("left", "right"), ("Channel:0:0", "GFP")
        dims, physical_pixel_sizes = SimpleNamespace(order="TCZYX"), (2.0, 0.5, 0.5)
        ome_metadata = SimpleNamespace(to_xml=lambda: f"<OME>{described * 2}</OME>")

        def __init__(self, location):
            pass

        def set_scene(self, index):
            self.current_scene, self.dask_data = self.scenes[index], da.from_array(scenes[index])

    (path := tmp_path / "a.vsi").write_bytes(b"II*\0")
    with refused("install the package bioio-bioformats"):
        nf.read(path)
    monkeypatch.setattr(others, "BioImage", Reader)
    assert_reads(image := nf.read(path), scenes[:, 0], "PCZYX")
    assert (image.spacing, image.channel_names) == ((2, 0.5, 0.5), ("", "GFP"))
    assert image.metadata.acquisition.emissions == (None, 510)


@pytest.mark.parametrize(
    ("name", "module", "package"), [("a.ims", "imaris", "h5py"), ("a.NEF", "cameras", "rawpy")]
)
def test_a_file_names_the_package_that_it_needs(tmp_path, monkeypatch, name, module, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"napari_fusion.io.vendors.{module}", raising=False)
    (tmp_path / name).write_bytes(bytes(200))
    with refused(f"needs the package {package}"):
        nf.read(tmp_path / name)

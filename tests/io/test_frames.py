import os

import numpy as np
import psutil
import pytest
import tifffile

import napari_fusion as nf
from napari_fusion import io
from tests.io.files import assert_reads, listening, noise, refused, save_frame


def save_frames(folder, names, shape=(8, 10)):
    frames = noise((len(names), *shape))
    for name, frame in zip(names, frames, strict=True):
        save_frame(folder / name, frame)
    return frames


def test_frames_come_in_natural_order_without_the_litter(tmp_path):
    (folder := tmp_path / "Käfer [2] à z").mkdir()
    frames = save_frames(folder, [f"z{n}.{'PNG' if n % 2 else 'tif'}" for n in range(1, 13)])
    for name in ("._z1.PNG", ".DS_Store", "Thumbs.db", "notes.txt", "z1.xmp"):
        (folder / name).write_bytes(b"\0\5\x16\7")
    (folder / "rejects.tif").mkdir()
    image = nf.read(folder)
    assert_reads(image, frames, "ZYX")
    assert (image.metadata.name, len(image.metadata.paths)) == (folder.name, 12)
    assert io.can_read(folder) and not io.can_read(folder / "notes.txt")


def test_a_list_keeps_the_users_order_but_not_the_shells(tmp_path):
    names = ["f1.png", "f2.png", "f10.png"]
    frames = save_frames(tmp_path, names)
    paths = [tmp_path / name for name in names]
    assert_reads(nf.read(sorted(paths)), frames, "ZYX")
    assert_reads(nf.read(paths[::-1]), frames[::-1])
    assert_reads(nf.read(tmp_path / "f*.png"), frames)


@pytest.mark.parametrize(
    "names",
    [
        ["P1010001.png", "P1010002.png", "P1010005.png"],
        ["DSC_9.png", "DSC_10.png", "DSC_11.png"],
        ["z1_0931.png", "z2_0932.png", "z3_0935.png"],
        ["f_z0.5.png", "f_z1.0.png", "f_z1.25.png", "f_z1.5.png"],
        ["f_z-2.png", "f_z-1.png", "f_z0.png", "f_z1.png"],
        ["f-z-1.png", "f-z-2.png", "f-z-3.png"],
    ],
)
def test_other_numbers_in_names_make_no_axes(tmp_path, names):
    frames = save_frames(tmp_path, names)
    with listening() as messages:
        assert_reads(nf.read(tmp_path), frames, "ZYX")
    assert not messages.warnings


def test_one_frame_is_a_stack(tmp_path):
    frames = save_frames(tmp_path, ["a.png"], (8, 10, 3))
    assert_reads(nf.read(tmp_path), frames, "ZYXS")


def test_planar_frames_are_colour(tmp_path):
    frames = noise((2, 3, 8, 10), "uint16")
    for index, frame in enumerate(frames):
        save_frame(tmp_path / f"{index}.tif", frame, photometric="rgb", planarconfig="separate")
    assert_reads(nf.read(tmp_path), np.moveaxis(frames, 1, 3), "ZYXS")


def test_files_of_stacks_are_positions(tmp_path):
    stacks = save_frames(tmp_path, ["a.tif", "b.tif"], (5, 8, 10))
    assert_reads(nf.read(tmp_path), stacks, "PZYX")
    assert_reads(nf.read(tmp_path, axes="TZYX"), stacks, "TZYX")


def test_a_thousand_frames_hold_no_handles(tmp_path):
    tifffile.imwrite(first := tmp_path / "0.tif", frame := noise((4, 5)))
    for index in range(1, 1000):
        os.link(first, tmp_path / f"{index}.tif")
    before = len(psutil.Process().open_files())
    image = nf.read(tmp_path)
    np.testing.assert_array_equal(image, [frame] * 1000)
    assert len(psutil.Process().open_files()) <= before


def test_an_earlier_result_is_no_frame(tmp_path):
    frames = save_frames(tmp_path, ["a.png", "b.png"])
    nf.write(nf.fuse(tmp_path, "max").image, tmp_path / "fused.png")
    with listening() as messages:
        assert_reads(nf.read(tmp_path), frames)
    assert "fused.png" in messages.notes[0]


@pytest.mark.parametrize(
    ("odd", "told"),
    [
        (noise((8, 11)), "8 × 11 grey uint8"),
        (noise((8, 10), "uint16"), "8 × 10 grey uint16"),
        (noise((8, 10, 3)), "8 × 10 RGB uint8"),
    ],
)
def test_the_odd_frame_is_named_even_if_it_is_first(tmp_path, odd, told):
    save_frames(tmp_path, ["b.png", "c.png"])
    save_frame(tmp_path / "a.png", odd)
    with refused(f"^a.png is {told}, but b.png is 8 × 10 grey uint8"):
        nf.read(tmp_path)


def test_nothing_to_read(tmp_path):
    with refused("holds no images"):
        nf.read(tmp_path)
    with refused("empty"):
        nf.read([])
    assert not io.can_read(tmp_path)


@pytest.fixture
def hyperstack(tmp_path):
    names = [f"A1_t{t:02}_z{z:03}_c{c}.tif" for t in (1, 2) for c in (1, 2) for z in (9, 10, 11)]
    return save_frames(tmp_path, names).reshape(2, 2, 3, 8, 10)


def test_names_assemble_a_hyperstack(tmp_path, hyperstack):
    pattern = "A1_t{t}_z{z:03d}_c{c}.tif"
    for image in (
        nf.read(tmp_path),
        nf.read(sorted(tmp_path.iterdir())),
        nf.read(tmp_path, pattern=pattern),
        nf.read(tmp_path / pattern),
    ):
        assert_reads(image, hyperstack, "TCZYX")
    assert io.frames.name_a_hyperstack(sorted(tmp_path.iterdir()))
    assert not io.frames.name_a_hyperstack(sorted(tmp_path.glob("*t01*c1.tif")))
    assert_reads(nf.read(tmp_path, pattern="*_t02_z{z}_c1.*"), hyperstack[1, 0], "ZYX")


@pytest.mark.parametrize("pattern", [None, "A1_t{t}_z{z}_c{c}.tif"])
def test_a_missing_file_is_named(tmp_path, hyperstack, pattern):
    (tmp_path / "A1_t02_z010_c1.tif").unlink()
    with refused("A1_t02_z010_c1.tif is missing.*t 2, c 1, z 10"):
        nf.read(tmp_path, pattern=pattern)


def test_a_skipped_number_is_an_error_by_pattern_and_a_warning_without(tmp_path):
    frames = save_frames(tmp_path, ["z01.png", "z02.png", "z04.png"])
    with refused("z03.png is missing"):
        nf.read(tmp_path, pattern="z{z}.png")
    with listening() as messages:
        assert_reads(nf.read(tmp_path), frames)
    assert "z03.png is missing" in messages.warnings[0]


def test_wells_and_dyes_are_recognised(tmp_path):
    names = [f"{w}_z{z}_{d}.tif" for w in ("B2", "C2") for d in ("DAPI", "GFP") for z in (0, 1)]
    frames = save_frames(tmp_path, names)
    image = nf.read(tmp_path)
    assert_reads(image, frames.reshape(2, 2, 2, 8, 10), "PCZYX")
    assert (image.metadata.position_names, image.channel_names) == (("B02", "C02"), ("DAPI", "GFP"))


def test_two_stacks_in_a_folder_need_a_pattern(tmp_path):
    frames = save_frames(tmp_path, [f"{n}_z{z}.png" for n in ("ant", "bee") for z in (0, 1)])
    with refused("--pattern '{p}_z{z}.png'"):
        nf.read(tmp_path)
    assert_reads(nf.read(tmp_path, pattern="{p}_z{z}.png"), frames.reshape(2, 2, 8, 10), "PZYX")
    with refused("No file .* fits the pattern"):
        nf.read(tmp_path, pattern="wasp_z{z}.png")


def test_stacks_with_a_file_for_each_channel_and_time(tmp_path):
    names = [f"cell_w{c}_t{t}.tif" for t in (1, 2) for c in (1, 2)]
    stacks = save_frames(tmp_path, names, (5, 8, 10))
    assert_reads(nf.read(tmp_path), stacks.reshape(2, 2, 5, 8, 10), "TCZYX")

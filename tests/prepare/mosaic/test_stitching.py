import itertools
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import color, data

import napari_fusion as nf
from napari_fusion.api.variants import excerpt, overview
from napari_fusion.core.image import derived
from napari_fusion.core.pixels import View
from napari_fusion.core.progress import Watcher, held_messages, watching
from napari_fusion.io.indexes import field_list
from tests.prepare.mosaic.cut_fields import Scan, cut, defocused, psnr, slope, texture

PLAIN = {"correct_shading": False, "match_gains": False}


def stitch(source, *method, **settings):
    with held_messages() as messages:
        fusion = nf.fuse(source, *method, **{"stitch": True} | settings)
    return fusion, " ".join(map(str, messages))


def save(scan, folder, name="f{:02}.tif", order=None, listed=False):
    for number, index in enumerate(order or range(len(scan.fields))):
        if index is not None:
            tifffile.imwrite(folder / name.format(number + 1), scan.fields[index, 0])
    if listed:
        lines = [f"{name.format(n + 1)}; ; ({x}, {y})" for n, (y, x) in enumerate(scan.nominal)]
        (folder / "TileConfiguration.txt").write_text("\n".join(["dim = 2", *lines]))
    return folder


@pytest.fixture(scope="module")
def scan():
    return cut(texture((330, 480)), falloff=0.25, gain=0.05)


@pytest.mark.parametrize(
    ("name", "whole"),
    [("astronaut", True), ("brick", True), ("camera", True), ("immunohistochemistry", False)],
)
def test_cut_stacks_come_back_as_good_as_the_uncut_one(name, whole):
    picture = getattr(data, name)()
    scene = color.rgb2gray(picture) * 255 if picture.ndim == 3 else picture.astype(float)
    scene[:212, :168] = scene[300:, 344:] = 150  # Two blank fields.
    stack = defocused(scene, slope(scene.shape, 0.3, 4.7), 6)
    scan = cut(stack, error=10, falloff=0.25, gain=0.05, noise=2, whole=whole, seed=3)
    fusion, said = stitch(scan.image())
    assert {"field 0", "field 11"} == set(fusion.details["mosaic"]["doubtful"])
    assert "Doubtful fields: field 0, field 11" in said
    assert scan.errors(fusion, slice(1, 11)).max() < 0.3
    noisy = stack + np.random.default_rng(0).normal(0, 2, stack.shape)
    uncut = np.asarray(nf.fuse(noisy.astype(np.float32), "focus").image)
    mosaic, truth = scan.seen_in(fusion, scene, by=1)
    assert psnr(mosaic, truth) > psnr(scan.seen_in(fusion, uncut, by=1)[1], truth) - 1


def test_real_fields_lie_where_fiji_put_them(real_data, tmp_path):
    folder = real_data / "mosaics" / "confocal-metal"
    for path in [*folder.glob("*.tif"), folder / "TileConfiguration.txt"]:
        (tmp_path / path.name).write_bytes(path.read_bytes())
    found = nf.fuse(tmp_path).details["transforms"]
    fiji = field_list(str(folder / "TileConfiguration.registered.txt"))
    misses = found.places - [fiji[name] for name in found.names]
    assert np.hypot(*(misses - misses[0]).T).max() < 1.5


def test_unrelated_fields_stay_where_the_stage_put_them(real_data):
    path = real_data / "mosaics" / "czi-with-z" / "S3_1Pos_2Mosaic_T2_Z3_CH2_sm.czi"
    fusion, said = stitch(path, "mean")
    assert fusion.image.shape[-2:] == (237, 352)
    assert "Stitched 17 fields at their given places" in said
    assert "Shading" not in said


@pytest.mark.parametrize(
    ("swap", "down", "across"), list(itertools.product([0, 1], [1, -1], [1, -1]))
)
def test_the_stages_axes_are_found(scan, swap, down, across):
    stages = (scan.nominal * (down, across))[:, :: -1 if swap else 1]
    fusion, said = stitch(scan.image(stages))
    assert scan.errors(fusion).max() < 0.3
    assert ("swapped" in said, "flipped" in said) == (swap, min(down, across) < 0)


@pytest.mark.parametrize(
    ("order", "taken"),
    [
        ("rows", list(range(12))),
        ("snake-rows", [0, 1, 2, 3, 7, 6, 5, 4, 8, 9, 10, 11]),
        ("snake-columns", [0, 4, 8, 9, 5, 1, 2, 6, 10, 11, 7, 3]),
    ],
)
@pytest.mark.parametrize("overlap", [20, None])
def test_a_stated_grid_places_numbered_files(scan, tmp_path, order, taken, overlap):
    grid = {"field_grid": (3, 4), "field_order": order, "field_overlap": overlap}
    fusion = nf.fuse(save(scan, tmp_path, order=taken), **grid)
    assert Scan(scan.fields, scan.nominal, scan.places[taken]).errors(fusion).max() < 0.3


def test_a_missing_field_leaves_a_hole_and_a_note(scan, tmp_path):
    save(scan, tmp_path, order=[*range(5), None, *range(6, 12)])
    fusion, said = stitch(tmp_path, field_grid=(3, 4), field_overlap=20)
    assert "no field at row 2 column 2" in said
    y, x = (scan.nominal[5] + np.array(scan.fields.shape[2:]) / 2).astype(int)
    assert np.isnan(np.asarray(fusion.image)[y, x])
    assert np.isfinite(np.asarray(fusion.image)[y, x + 110])


def test_a_folder_is_stitched_unasked_and_a_file_is_not(scan, tmp_path):
    fusion = nf.fuse(save(scan, tmp_path, listed=True))
    assert fusion.image.axes == "YX"
    assert fusion.recipe.choices[0].startswith("Mosaic")
    assert np.array_equal(
        nf.fuse(tmp_path, recipe=fusion.recipe).image, fusion.image, equal_nan=True
    )
    assert stitch(tmp_path, stitch=False)[0].image.axes == "PYX"
    with held_messages() as messages:
        assert nf.fuse(scan.image()).image.axes == "PYX"
    assert "12 of the 12 positions overlap" in str(messages)


@pytest.mark.parametrize("name", ["places.json", "TileConfiguration.txt"])
def test_saved_places_serve_fields_that_could_not_be_matched(scan, tmp_path, name):
    found = stitch(scan.image())[0].details["transforms"]
    found.save(tmp_path / name)
    blank = Scan(np.ones_like(scan.fields), scan.nominal, scan.places)
    again = stitch(blank.image(), guides=nf.Guides(transforms=tmp_path / name))[0]
    assert np.allclose(again.details["transforms"].places, found.places)
    fewer = Scan(scan.fields[:8], scan.nominal[:8], scan.places[:8])
    with pytest.raises(nf.FusionError, match="places 12 fields, but there are 8"):
        stitch(
            derived(fewer.image(), position_names=tuple("abcdefgh")),
            guides=nf.Guides(transforms=found),
        )


@pytest.mark.parametrize("kind", ["blank", "grating", "dots"])
def test_blank_and_repeating_overlaps_rest_on_the_stage(kind):
    y, x = np.indices((330, 480))
    scene = (
        100
        + {"blank": 0 * x, "grating": np.sin(x / 2), "dots": np.sin(x / 2) * np.sin(y / 2)}[kind]
        * 40.0
    )
    scan = cut(scene, error=2)
    fusion, said = stitch(scan.image())
    assert np.array_equal(fusion.details["transforms"].places, scan.nominal)
    assert "Doubtful" in said


def test_one_wrong_overlap_is_outvoted():
    scan = cut(texture((330, 480)), error=3, whole=True)
    scan.fields[5, 0, 24:-24, -34:] = np.roll(scan.fields[5, 0], 9, axis=0)[24:-24, -34:]
    fusion, _ = stitch(scan.image())
    assert scan.errors(fusion).max() < 0.3


def test_abutting_fields_keep_their_values_and_leave_no_gap():
    scene = texture((64, 64 * 12)).astype(np.uint16)
    fields = np.array(np.split(scene, 12, axis=1))[:, None]
    stages = np.array([(0, 64.2 * n) for n in range(12)])
    fusion, said = stitch(Scan(fields, stages, stages).image())
    assert np.array_equal(fusion.image, scene)
    assert "do not overlap" in said


def test_a_specimens_own_slope_is_not_taken_for_shading():
    y, x = np.indices((200, 330))
    scene = texture(y.shape) * (1.3 - ((y - 100) ** 2 + (x - 90) ** 2) / 1e5)
    fusion, said = stitch(cut(scene, grid=(1, 2), whole=True).image())
    assert fusion.details["mosaic"]["shading"] == 0
    assert "Gains" not in said


def test_shading_and_gains_are_said_and_can_be_left(scan):
    fusion, said = stitch(scan.image())
    assert fusion.details["mosaic"]["shading"] == pytest.approx(0.25, abs=0.02)
    assert "Shading removed" in said
    assert "Gains matched" in said
    plain, _ = stitch(scan.image(), **PLAIN)
    top, left = plain.details["transforms"].places[0].astype(int)
    assert np.array_equal(
        np.asarray(plain.image)[top:, left:][:60, :60], scan.fields[0, 0, :60, :60]
    )


def test_a_cameras_offset_is_not_shaded():
    scene = np.maximum(texture((330, 480)) - 125, 0) * 20 + 30
    scan = cut(scene, falloff=0.3, whole=True)
    scan.fields += 400
    mosaic, truth = scan.seen_in(stitch(scan.image())[0], scene + 400)
    assert np.abs(mosaic / truth - 1).mean() < 0.015


def test_many_fields_that_do_not_overlap_show_their_shading():
    scan = cut(texture((660, 660), 1), grid=(6, 6), overlap=0, error=0, falloff=0.3, whole=True)
    assert stitch(scan.image())[0].details["mosaic"]["shading"] == pytest.approx(0.3, abs=0.08)


def test_a_bent_field_is_straightened():
    scene, side = texture((900, 900)), 480
    y, x = np.indices((side, side))
    v, u = (y + 0.5) / side * 2 - 1, (x + 0.5) / side * 2 - 1
    points = np.array([y - 2 * v * (u**2 - 0.5), x + 1.5 * u * (v**2 - 0.5)])
    places = np.array([(10, 10), (10, 410), (410, 10), (410, 410)])
    fields = [ndimage.map_coordinates(scene, points + place[:, None, None]) for place in places]
    scan = Scan(np.array(fields, np.float32)[:, None], places, places)
    fusion, _ = stitch(scan.image())
    assert fusion.details["transforms"].bends == pytest.approx((4, -3), abs=0.4)
    assert psnr(*scan.seen_in(fusion, scene)) > 50


def test_heights_are_continuous_where_fields_start_and_end_differently():
    scene = texture((200, 480))
    heights = slope(scene.shape, 2.5, 8.5)
    starts, counts = [0, 1.4, 2.8, 4.3], (7, 8, 7, 8)
    scans = [cut(defocused(scene, heights - z, 8), grid=(1, 4), whole=True) for z in starts]
    fields = np.array([each.fields[index] for index, each in enumerate(scans)])
    fields[[0, 2], 7] = fields[[0, 2], 6]
    scan = Scan(fields, scans[0].nominal, scans[0].places)
    fusion, _ = stitch(scan.image(heights=starts, planes=counts))
    found, truth = scan.seen_in(fusion, heights, product=fusion.heights())
    assert np.abs((found - truth).mean(axis=0)).max() < 0.25
    assert psnr(*scan.seen_in(fusion, scene)) > 40


def test_each_well_is_a_mosaic_of_its_own(scan):
    wells = ["B06"] * 8 + ["C01"] * 4
    fusion, _ = stitch(scan.image(well=wells))
    assert fusion.image.axes == "PYX"
    assert fusion.image.metadata.position_names == ("B06", "C01")
    assert fusion.image.metadata.positions[1].size[0] < 0.7 * fusion.image.sizes["Y"]
    assert max(scan.errors(fusion, part).max() for part in (slice(8), slice(8, 12))) < 0.3


def test_the_canvas_agrees_with_a_plain_blend_in_any_tiles(scan):
    planes = np.stack([scan.fields[:, 0], scan.fields[:, 0] / 2], axis=-1)[..., [0, 1, 0]]
    image = derived(scan.image(), planes, "PYXS")
    fusion, _ = stitch(image, **PLAIN)
    total, weights = np.zeros(fusion.image.shape), np.zeros((*fusion.image.shape[:2], 1))
    ramps = [np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in planes.shape[1:3]]
    weight = np.outer(*ramps)[..., None] ** 3
    for field, place in zip(planes, fusion.details["transforms"].places, strict=True):
        corner = np.floor(place + 0.5).astype(int)
        box = tuple(slice(c, c + n) for c, n in zip(corner, field.shape, strict=False))
        total[box] += weight * ndimage.shift(field, (*(place - corner), 0), order=5, mode="nearest")
        weights[box] += weight
    mosaic, covered = np.asarray(fusion.image), weights[..., 0] > 0
    assert np.array_equal(np.isfinite(mosaic[..., 0]), covered)
    assert np.abs(mosaic[covered] - total[covered] / weights[covered]).mean() < 0.4
    assert np.array_equal(stitch(image, tile=37, **PLAIN)[0].image, mosaic, equal_nan=True)


def test_a_stitched_stack_has_previews_and_travels():
    scan = cut(defocused(texture((200, 260)), slope((200, 260), 0, 3), 4), grid=(2, 2))
    fusion, _ = stitch(scan.image())
    whole = np.asarray(fusion.image)
    assert np.allclose(stitch(scan.image(), tile=64)[0].image, whole, atol=1e-3, equal_nan=True)
    assert np.array_equal(pickle.loads(pickle.dumps(fusion.image)), whole, equal_nan=True)
    assert np.nanmean(overview(fusion, 4).image) == pytest.approx(np.nanmean(whole), rel=0.02)
    part = excerpt(fusion, {"Y": slice(40, 140), "X": slice(60, 200)})
    assert np.abs(np.asarray(part.image) - whole[40:140, 60:200]).mean() < 0.5
    assert np.isfinite(fusion.surface(32).vertices).all()


def test_a_box_reads_only_the_fields_that_touch_it(scan):
    read = set()

    class Watched(View):
        def read(self, box):
            read.add(box[0].start)
            return self.source.read(box)

    image = scan.image()
    fusion, _ = stitch(derived(image, Watched(image.pixels)))
    read.clear()
    fusion.sources.images[0].pixels[30:60, 30:130]
    assert read == {0, 1}


class Interrupting(Watcher):
    def on_progress(self, label, done, total):
        if label == "Writing tiles" and done >= 2:
            raise KeyboardInterrupt


def test_a_mosaic_resumes_unless_its_places_have_changed(tmp_path):
    (folder := tmp_path / "fields").mkdir()
    save(cut(texture((300, 1400)), (1, 4), falloff=0.25, gain=0.05), folder, listed=True)
    options = {"tile": 256, "resources": nf.Resources(workers=1)}
    first, _ = stitch(folder, **options)
    with pytest.raises(KeyboardInterrupt), watching(Interrupting()):
        nf.write(first.image, path := tmp_path / "a.ome.zarr")
    moved = first.details["transforms"]
    guides = nf.Guides(transforms=replace(moved, places=moved.places + np.eye(4, 2)))
    with pytest.raises(nf.FusionError, match="cannot be resumed"):
        nf.write(stitch(folder, guides=guides, **options)[0].image, path, resume=True)
    with held_messages() as messages:
        nf.write(stitch(folder, **options)[0].image, path, resume=True)
    finished, total = map(int, re.search(r"(\d+) of (\d+) tiles are", str(messages)).groups())
    assert 2 <= finished < total
    np.testing.assert_array_equal(nf.read(path), first.image)


def test_fields_without_places_are_refused_with_a_remedy(scan):
    with pytest.raises(nf.FusionError, match="field_grid=3,4"):
        nf.fuse(scan.fields[:, 0], axes="PYX", stitch=True)
    with pytest.raises(nf.FusionError, match="2 × 2 places for 12 fields"):
        nf.fuse(scan.image(), field_grid=(2, 2))

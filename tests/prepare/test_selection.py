"""Frames that are left out or moved keep their heights, masks, strengths and strokes."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.api.heights import plane_heights
from napari_fusion.cli import main
from napari_fusion.core.image import Metadata
from napari_fusion.core.pixels import View
from napari_fusion.prepare.retouch_store import Retouch
from tests.terraces import stack_of

STACK = np.random.default_rng(0).integers(1, 255, (8, 24, 32), np.uint8)


def fused(sources, **settings):
    return np.asarray(nf.fuse(sources, "focus", **settings).image)


@pytest.mark.parametrize(
    ("settings", "numbers", "places"),
    [
        ({"skip_frames": (0, 3, 7)}, [1, 2, 4, 5, 6], [1, 2, 4, 5, 6]),
        ({"frame_order": (4, 3)}, [0, 1, 2, 4, 3, 5, 6, 7], range(8)),
        (
            {"frame_order": (5, 2, 3, 4), "skip_frames": 2},
            [0, 1, 5, 3, 4, 6, 7],
            [0, 1, 2, 4, 5, 6, 7],
        ),
        (
            {"frame_order": range(7, -1, -1), "skip_frames": (7, 2)},
            [6, 5, 4, 3, 1, 0],
            [6, 5, 4, 3, 1, 0],
        ),
        (
            {"z_range": (2, 7), "skip_frames": (0, 3), "frame_order": (6, 5)},
            [2, 4, 6, 5],
            [2, 4, 5, 6],
        ),
    ],
)
def test_the_chosen_frames_are_fused_at_their_heights(settings, numbers, places):
    settings = {n: tuple(v) if isinstance(v, range) else v for n, v in settings.items()}
    stack = nf.Image(STACK, affine=np.diag([2.0, 1, 1, 1]), units="µm")
    for sources in (stack, list(STACK)):
        fusion = nf.fuse(sources, "focus", **settings)
        assert np.array_equal(fusion.image, fused(STACK[numbers]))
        first = settings.get("z_range", (0,))[0]
        assert plane_heights(fusion.sources, 3)[0].tolist() == [3 * (p - first) for p in places]
    heights = plane_heights(nf.fuse(stack, "focus", **settings).sources)[0]
    assert heights.tolist() == [2 * place for place in places]


def test_heights_that_a_stage_recorded_out_of_order_follow_their_frames():
    stack = nf.Image(STACK[:4], metadata=Metadata(z_positions=(0, 7, 3, 9)))
    fusion = nf.fuse(stack, "focus", frame_order=(2, 1), skip_frames=0)
    assert plane_heights(fusion.sources)[0].tolist() == [3, 7, 9]


def test_sorting_works_on_what_is_left_and_names_the_inputs_frames():
    depth = np.linspace(2, 9, 192)[None].repeat(96, axis=0)
    stack = stack_of(depth)[[0, 1, 2, 3, 8, 5, 6, 7, 4, 9, 10, 11]]
    with pytest.warns(nf.FusionWarning, match="plane 4, plane 8"):
        heights = np.asarray(nf.fuse(stack, "focus", skip_frames=0, sort_frames=True).heights())
    assert np.median(np.abs(heights - depth)) < 0.15


def test_strengths_and_masks_follow_their_frames():
    picks, only_five = {"skip_frames": 1, "frame_order": (5, 2)}, np.eye(8)[5]
    assert np.array_equal(fused(STACK, strengths=only_five, **picks), STACK[5])
    masks = [np.full((24, 32), weight) for weight in only_five]
    assert np.array_equal(fused(STACK, guides=nf.Guides(masks=masks), **picks), STACK[5])


def test_strokes_stay_with_their_frame_and_return_with_it(tmp_path):
    store = Retouch.blank((24, 32), layout=nf.Layout(skip_frames=(0,)))
    store[:] = 5  # The fifth of those fused.
    (path := tmp_path / "a.zip").write_bytes(store.to_bytes())
    for settings in ({}, {"skip_frames": (1, 2)}, {"frame_order": (5, 3), "z_range": (2, 7)}):
        assert np.array_equal(fused(STACK, guides=nf.Guides(retouch=path), **settings), STACK[5])
    without = store.moved(nf.Layout(skip_frames=(5,)), (24, 32), 7)
    assert without.is_blank
    assert (np.asarray(without.moved(nf.Layout(), (24, 32), 8)) == 6).all()


def test_a_skipped_frame_is_never_read():
    class Broken(View):
        def read(self, box):
            assert 3 not in range(8)[box[0]]
            return self.source.read(box)

    stack = nf.Image(Broken(nf.Image(STACK).pixels, chunks=(1, 24, 32)))
    assert np.array_equal(fused(stack, skip_frames=3), fused(np.delete(STACK, 3, axis=0)))


def test_a_recipe_keeps_the_choice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frames := tmp_path / "frames").mkdir()
    for number, frame in enumerate(STACK):
        nf.write(frame, frames / f"z{number}.png")
    picks = ["--set", "skip_frames=3", "--set", "frame_order=6,5", "--method", "focus"]
    assert main(["fuse", "frames", "-o", "a.tif", "--save-recipe", "r.json", *picks]) == 0
    expected = fused(STACK[[0, 1, 2, 4, 6, 5, 7]])
    assert np.array_equal(nf.read("a.tif"), expected)
    assert np.array_equal(nf.fuse("frames", recipe="r.json").image, expected)


@pytest.mark.parametrize(
    ("sources", "settings", "cause"),
    [
        (STACK, {"skip_frames": 8}, "0 to 7"),
        (STACK, {"frame_order": (1, 1)}, "once"),
        (STACK, {"skip_frames": (2, 3), "z_range": (2, 4)}, "no frame"),
        ([STACK, STACK], {"skip_frames": 1}, "volumes"),
    ],
)
def test_an_impossible_choice_is_refused(sources, settings, cause):
    with pytest.raises(nf.FusionError, match=cause):
        nf.fuse(sources, "max", **settings)

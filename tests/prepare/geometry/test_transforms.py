import json

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.prepare.geometry.transforms import Transforms
from tests.prepare.frames.camera import motions

SHAPE = (40, 50)
STACK = np.random.default_rng(0).integers(0, 60000, (3, *SHAPE), np.uint16)
TRANSFORMS = Transforms(motions(3, SHAPE), SHAPE, 1)


def fused(stack, transforms, axes=None):
    return np.asarray(
        nf.fuse(stack, "max", axes=axes, guides=nf.Guides(transforms=transforms)).image
    )


@pytest.fixture
def saved(tmp_path):
    TRANSFORMS.save(path := tmp_path / "rail é.json")
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saved_transforms_give_the_same_pixels(saved, encoding):
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]
    saved.write_text(saved.read_text(), encoding)
    expected = fused(STACK, TRANSFORMS)
    assert expected.shape != SHAPE
    np.testing.assert_array_equal(fused(STACK, saved), expected)
    np.testing.assert_array_equal(fused(STACK, [str(saved)]), expected)


def test_one_stacks_transforms_serve_every_time_point():
    series = fused(np.stack([STACK, STACK[::-1]]), TRANSFORMS, "TZYX")
    np.testing.assert_array_equal(series[1], fused(STACK[::-1], TRANSFORMS))


@pytest.mark.parametrize(
    ("stack", "message"),
    [(STACK[:2], "is for 3 frames, but there are 2"), (STACK[:, 1:], "40 × 50, not 39 × 50")],
)
def test_transforms_of_another_stack_are_refused(saved, stack, message):
    with pytest.raises(nf.FusionError, match=f"rail é.json .*{message}"):
        fused(stack, saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer napari-fusion"),
        ({"format": "other"}, "no usable transforms"),
        ({"matrices": [[1, 2], [3]]}, "no usable transforms"),
        ({"matrices": [[[0, 1, 0], [1, 0, 0], [0, 0, 1]]] * 3}, "no usable transforms"),
        ({"matrices": np.full((3, 3, 3), np.nan).tolist()}, "no usable transforms"),
        ({"reference": 3}, "no usable transforms"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, change, message):
    saved.write_text(json.dumps(json.loads(saved.read_text()) | change))
    with pytest.raises(nf.FusionError, match=message):
        fused(STACK, saved)


def test_a_path_that_does_not_work_is_named(tmp_path):
    with pytest.raises(nf.FusionError, match=r"absent\.json"):
        fused(STACK, tmp_path / "absent.json")
    with pytest.raises(nf.FusionError, match="cannot be written"):
        TRANSFORMS.save(tmp_path)

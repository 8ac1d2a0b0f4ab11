"""The two halves of the steps."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import held_messages
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.pipeline import Preparation
from napari_fusion.prepare.scans.steps import Placing
from tests.scans import scan


class Unreadable(Pixels):
    def __init__(self, shape, dtype="f4"):
        super().__init__(shape, dtype, shape)

    def read(self, box):
        raise AssertionError("A pixel was read.")


class IdleCluster(Runner):
    remote = True

    def map(self, *_):
        raise AssertionError("A task was started.")

    call = map


def preparation(runner=None, **groups):
    usual = {
        "layout": nf.Layout(),
        "corrections": nf.Corrections(),
        "volumes": nf.Volumes(),
        "guides": nf.Guides(),
    }
    return Preparation(**usual | groups, runner=runner or Runner())


def sources_of(*images):
    return Sources(images=images, dtype=images[0].dtype)


def test_describing_frames_reads_nothing():
    frames = [nf.Image(Unreadable((40, 50), "u2"), "YX") for _ in range(3)]
    described = preparation(
        IdleCluster(),
        layout=nf.Layout(region=(0, 0, 30, 20)),
        corrections=nf.Corrections(align=True, match_exposure=True, hot_pixels=True),
        guides=nf.Guides(masks=frames, flat_field=frames[0], dark_frame=frames[1]),
    ).describe(sources_of(*frames))
    assert (described.images[0].shape, described.dtype) == ((30, 20), np.uint16)
    assert "transforms" not in described.details


@pytest.mark.parametrize("windows", [(), ("bone",), ("1%:99%", "full")])
def test_describing_far_apart_scans_reads_nothing_and_trusts_registration(windows):
    far = np.eye(4)
    far[:3, 3] = 500
    like = [scan(np.zeros((8, 9, 10), "f4"), lps) for lps in (np.eye(4), far)]
    scans = sources_of(*(derived(m, Unreadable(m.shape)) for m in like))
    volumes = nf.Volumes(register=True, windows=windows)
    described = preparation(IdleCluster(), volumes=volumes).describe(scans)
    assert [image.shape for image in described.images] == [(8, 9, 10)] * 2
    with pytest.raises(nf.FusionError, match="do not overlap"):
        preparation(IdleCluster(), volumes=nf.Volumes(windows=windows)).describe(scans)


def test_header_work_is_done_once_and_said_by_both_halves(monkeypatch):
    calls, describe = [], Placing.describe
    monkeypatch.setattr(Placing, "describe", lambda *given: calls.append(1) or describe(*given))
    grids = (np.eye(4), np.diag([2.0, 2, 2, 1]))
    scans = sources_of(*(scan(np.ones((8, 8, 8), "f4"), lps) for lps in grids))
    steps, said = preparation(), []
    for half in (steps.describe, steps.measure):
        with held_messages() as messages:
            half(scans)
        said.append([text for _, text in messages])
    assert said == [["Resampling to a common grid of 8 × 8 × 8"]] * 2
    assert len(calls) == 1

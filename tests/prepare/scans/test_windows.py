import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_fusion as nf
from napari_fusion.prepare.scans import windows
from napari_fusion.prepare.scans.windows import Limits, parse_window, window_of_limits
from tests.scans import scan

RAMP = np.arange(1001, dtype=np.float32).reshape(7, 11, 13)
CT = np.where(RAMP < 300, -1000, RAMP - 400)


def automatic(image):
    return Limits(parse_window("auto"), [image], None)()


def fused_sources(sources, *specs):
    return [np.asarray(m) for m in nf.fuse(sources, "mean", windows=specs).sources.images]


@pytest.mark.parametrize(
    ("spec", "ends"),
    [
        ("brain", (0, 80)),
        ("Soft tissue", (-160, 240)),
        ("bone", (-500, 1300)),
        ("lung", (-1350, 150)),
        ("-600/100", (-650, -550)),
        (" -1e2 : 3.5 ", (-100, 3.5)),
        (window_of_limits(np.float32(-0.25), 1e-7), (-0.25, 1e-7)),
        ("10%:90%", (100, 900)),
        ("full", (0, 1000)),
    ],
)
def test_each_form(spec, ends):
    limits = Limits(parse_window(spec), [nf.Image(RAMP)], None)
    assert pickle.loads(pickle.dumps(limits))() == pytest.approx(ends)


@pytest.mark.parametrize("spec", ["bones", "40,400", "40/0", "9:1", "0:1e999", "5%:101%", "nan:1"])
def test_bad_windows_are_refused(spec):
    with pytest.raises(nf.FusionError, match="window"):
        nf.Volumes(windows=(spec,))


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.text("0123456789e.+-:/% ", max_size=10) | st.text(max_size=5))
def test_any_text_is_a_window_or_an_error(text):
    try:
        window = parse_window(text)
    except nf.FusionError:
        return
    assert -np.inf < window.low < window.high < np.inf


def test_ct_is_known_by_its_air_and_takes_a_lone_named_window():
    mri, ct = scan(RAMP, np.eye(4)), scan(CT, np.eye(4))
    assert automatic(ct) == (-500, 1300)
    assert np.allclose(fused_sources([mri, ct], "brain")[1], np.clip(CT / 80, 0, 1))
    assert np.allclose(fused_sources([mri, ct], "brain")[0], RAMP / 1000, atol=0.006)


@pytest.mark.parametrize("voxels", [2**21, 3000])
def test_an_mri_window_ignores_hot_voxels_and_empty_space(monkeypatch, voxels):
    monkeypatch.setattr(windows, "_SAMPLE_VOXELS", voxels)
    values = np.pad(RAMP, 6)
    values[7, 7, 7], values[0, 0, 0] = 1e6, np.nan
    low, high = automatic(scan(values, np.eye(4)))
    assert low == 0
    assert 950 < high <= 1000


@pytest.mark.parametrize("value", [0, 7, -7, np.nan])
def test_a_flat_volume_has_a_window(value):
    low, high = automatic(scan(np.full((5, 5, 5), value, np.float32), np.eye(4)))
    assert low < high


def test_the_planes_of_a_stack_share_one_window():
    assert np.allclose(fused_sources(RAMP, "full"), RAMP / 1000)


def test_windows_let_types_differ_and_give_floats():
    fused = nf.fuse([RAMP.astype("u2"), CT.astype("i2")], "mean", windows=("0:1000", "brain")).image
    assert fused.dtype == np.float32
    assert np.allclose(fused, (RAMP / 1000 + np.clip(CT / 80, 0, 1)) / 2)


def test_too_many_windows_are_refused():
    with pytest.raises(nf.FusionError, match="3 windows for 2 sources"):
        fused_sources([RAMP, RAMP], "bone", "auto", "auto")

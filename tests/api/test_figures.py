"""Figures and reports, as a script and the command line make them."""

import html.parser
import re

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.api import faithfulness, figures
from napari_fusion.api.fusion import keeping_tiles
from napari_fusion.cli import main
from napari_fusion.engine.job import Job
from napari_fusion.engine.runner import Runner
from tests import scans

HOSTILE = "<script>alert(1)</script>"


def spots(names=("DAPI", "GFP"), spacing=0.5):
    """Two channels, each with one bright square in a plane of its own."""
    values = np.random.default_rng(0).poisson(20, (6, 2, 300, 400)).astype(np.uint16)
    values[1, 0, 50:80, 50:80] += 1000
    values[4, 1, 200:230, 300:330] += 3000
    affine = np.diag([2, spacing, spacing, 1])
    return nf.Image(values, "ZCYX", affine=affine, units="µm", channel_names=names)


def bar_length(key):
    rows = (key == 0).all(axis=-1)
    return int(np.argmin(rows[rows[:, 0].argmax()]))


@pytest.mark.parametrize(("width", "bar"), [(None, 100), (200, 50), (1000, 250)])
def test_the_scale_bar_is_true_and_covers_nothing(width, bar):
    figure = np.asarray(nf.fuse(spots(), "max").figure(width))
    zoom = (width or 400) / 400
    picture, key = np.split(figure, [round(300 * zoom)])
    assert figure.shape[1] == (width or 400) and bar_length(key) == bar  # 50 µm.
    assert picture[..., 0].max() == 0  # Neither paper nor text lies on the picture.
    blue, green = (picture[round(y * zoom), round(x * zoom)] for y, x in ((65, 65), (215, 315)))
    assert blue[2] > 200 > 20 > blue[1] and green[1] > 200 > 20 > green[2]


@pytest.mark.parametrize(
    ("most", "unit", "label"),
    [(0.7, "µm", "500 nm"), (2600, "µm", "2 mm"), (0.1, "mm", "100 µm"), (99, None, "50 px")],
)
def test_bars_have_round_lengths(most, unit, label):
    assert figures.round_length(most, unit)[1] == label


def test_a_photograph_is_shown_as_it_is_and_an_unknown_scale_is_named():
    fusion = nf.fuse(np.asarray(samples.focus_stack((96, 400), 3)), "focus")
    with pytest.warns(nf.FusionWarning, match="scale bar is in pixels"):
        np.testing.assert_array_equal(np.asarray(fusion.figure())[:96], fusion.image)


def test_a_huge_figure_is_drawn_tile_by_tile_alike(monkeypatch):
    fusion = nf.fuse(spots(), "fluorescence", tile=128)
    held = np.asarray(fusion.figure(heights=True))
    monkeypatch.setattr(figures, "_MOST_HELD", 1000)
    np.testing.assert_array_equal(fusion.figure(heights=True), held)


def test_heights_of_low_confidence_are_grey():
    heights = nf.Image(np.tile(np.linspace(0, 9, 400), (50, 1)), units="µm")
    confidence = nf.Image((np.arange(50) >= 25)[:, None] * np.ones(400))
    panel = np.asarray(figures.draw(heights, None, heights, confidence).image)[:50, -400:]
    assert (panel[:25] == 200).all() and panel[40, 0].sum() < panel[40, -1].sum()


def test_the_checks_see_invented_values_and_lost_objects():
    rng = np.random.default_rng(1)
    stack = rng.poisson(20, (5, 128, 128)).astype(np.uint16)
    stack[rng.integers(0, 5, 40), *rng.integers(4, 124, (2, 40))] += 2000
    fusion = nf.fuse(stack, "fluorescence")

    def shares(values):
        maps = (fusion.depth, fusion.confidence)
        found = faithfulness.check(nf.Image(values), fusion.sources, *maps, Runner())
        return {check.title: check.share for check in found if check.is_doubtful}

    lost, invented = "Bright objects that were dimmed", "Values that no source has"
    assert not {lost, invented} & shares(np.asarray(fusion.image)).keys()
    assert shares(stack.min(0))[lost] > 0.9
    assert shares(stack.max(0) + 5)[invented] == 1


def test_the_report_is_self_contained_and_keeps_text_as_text():
    page = nf.fuse(spots((HOSTILE, "GFP")), hot_pixels=True).report()
    tags = []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert "script" not in dict(tags) and html.escape(HOSTILE) in page
    assert [a["src"][:11] for _, a in tags if "src" in a or "href" in a] == ["data:image/"]
    assert re.search(rf"cleared of hot pixels and fused with napari-fusion {nf.__version__}", page)
    assert "hot pixels." in page and "0.5 µm wide" in page


def test_the_report_holds_a_warning_that_was_given_earlier():
    stack = np.asarray(samples.focus_stack((128, 128), 9))[..., 1].copy()
    stack[4] = 0
    fusion = nf.fuse(stack, "focus")
    with pytest.warns(nf.FusionWarning, match="Left out plane 4"):
        np.asarray(fusion.image)
    assert "Left out plane 4" in fusion.report()


def test_the_report_of_an_overlay_counts_it_and_gives_its_window():
    volumes = list(np.random.default_rng(0).random((2, 8, 20, 20), np.float32))
    page = nf.fuse(volumes, "mean", windows=("1%:99%",), overlay="last").report()
    assert "The 2 volumes were fused" in page and "in colour over" in page
    assert "Window of source 2" in page and "only the middle slice" in page


@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (-1, 1)])
def test_a_scan_is_shown_as_radiologists_look_at_it_however_it_is_stored(signs):
    values = np.zeros((3, 20, 400), np.uint8)
    values[:, :5, :5] = 255  # At the front, on the patient's right.
    stored = scans.scan(values[:, :: signs[0], :: signs[1]], np.diag([*signs[::-1], 1.0, 1]))
    figure = np.asarray(nf.fuse([stored, stored], "max").figure())
    np.testing.assert_array_equal(figure[:20, :, 0], values[1])


def test_the_command_writes_both_with_the_stated_pixel_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nf.write(spots(), "stack.ome.tif")
    options = "--figure f.png --figure-heights --report r.html --pixel-size 250nm"
    assert main(f"fuse stack.ome.tif -o f.ome.tif {options}".split()) == 0
    assert nf.read("f.ome.tif").spacing == pytest.approx((0.25, 0.25))
    assert bar_length(np.asarray(nf.read("f.png"))[300:]) == 80  # 20 µm.
    assert "0.25 µm wide" in (tmp_path / "r.html").read_text("utf-8")
    for wrong in ("--figure-width 500", "--figure g.png --figure-width 5", "--pixel-size 0.25"):
        assert main(f"fuse stack.ome.tif -o g.ome.tif {wrong}".split()) == 2


@pytest.mark.parametrize(
    ("options", "memory"),
    [
        ("--method focus --figure f.png --figure-heights --report r.html --mesh m.ply", "1GB"),
        ("--method focus --set channels=joint --figure f.png --figure-width 130", "4MB"),
        ("--report r.html", "4MB"),
    ],
)
def test_drawing_fuses_no_tile_again(tmp_path, monkeypatch, options, memory):
    monkeypatch.chdir(tmp_path)
    nf.write(spots(), "stack.ome.tif")
    fuse, areas = Job.fuse, []

    def counting(job, sides, with_depth):
        areas.append((fused := fuse(job, sides, with_depth))["image"].size)
        return fused

    monkeypatch.setattr(Job, "fuse", counting)
    command = f"fuse stack.ome.tif -o f.ome.tif {options} --tile 128 --memory {memory}"
    assert main(command.split()) == 0
    assert sum(areas) == 2 * 300 * 400
    fusion = nf.fuse("stack.ome.tif", recipe="f.ome.tif")
    np.testing.assert_array_equal(nf.read("f.ome.tif"), fusion.image)
    if "--figure" in options:
        figure = fusion.figure(130) if "130" in options else fusion.figure(heights=True)
        np.testing.assert_array_equal(nf.read("f.png"), figure)


@pytest.mark.parametrize("settings", [{}, {"slice_axis": "Z"}])
def test_only_what_a_figure_shows_is_kept(settings):
    volumes = np.random.default_rng(0).random((2, 2, 70, 20, 30), np.float32)
    fusion = nf.fuse(list(volumes), "max", axes="TZYX", tile=16, **settings)
    with keeping_tiles(fusion, for_report=True):
        assert fusion._job.shown.nbytes == 4 * 20 * 30 * (32 if settings else 16)
        np.testing.assert_array_equal(fusion.image, volumes.max(axis=0))
        np.testing.assert_array_equal(fusion.image[0, 35, 3:19], volumes.max(axis=0)[0, 35, 3:19])

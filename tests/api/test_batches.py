import csv
from io import StringIO
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.api import batches
from napari_fusion.api.batch_summary import BatchResult, encode_summary, read_summary
from napari_fusion.api.products import Outputs
from napari_fusion.api.request import request_of
from napari_fusion.core.progress import Cancelled
from tests.io.files import listening, noise, save_frame


def batch_of(folder, output, method="max", **options):
    outputs = Outputs(paths={}, request=request_of(folder, method, **options))
    return batches.Batch(outputs, str(output), "tif", ())


@pytest.mark.parametrize("output", ["out", "in", "in/a"])
def test_watching_waits_for_whole_stacks_and_follows_growth(tmp_path, monkeypatch, output):
    (folder := tmp_path / "in" / "a").mkdir(parents=True)
    planes, clock, results = noise((5, 16, 20)), [0], []
    whole = save_frame(tmp_path / "whole.png", planes[4]).read_bytes()
    events = {
        1: lambda: save_frame(folder / "z0.png", planes[0]),
        10: lambda: save_frame(folder / "z1.png", planes[1]),
        12: lambda: save_frame(folder / "z2.png", planes[2]),
        14: lambda: save_frame(folder / "z3.png", planes[3]),
        20: lambda: (folder / "z4.png").write_bytes(whole[:-40]),
        30: lambda: (folder / "z4.png").write_bytes(whole),
    }

    def pass_a_second(_):
        clock[0] += 1
        events.get(clock[0], lambda: None)()
        if clock[0] == 45:
            watcher.cancelled.set()

    def keep(result):
        results.append((clock[0], result.status, np.asarray(nf.read(tmp_path / output / "a.tif"))))

    monkeypatch.setattr(batches, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    source = folder if output == "in/a" else folder.parent
    with listening() as watcher, pytest.raises(Cancelled):
        monkeypatch.setattr(watcher.cancelled, "wait", pass_a_second)
        batch_of(source, tmp_path / output).watch(keep, settle=3)
    assert [own[:2] for own in results] == [(17, "fused"), (23, "failed"), (33, "fused")]
    for (_, _, picture), count in zip(results, (4, 4, 5), strict=True):
        assert_array_equal(picture, planes[:count].max(axis=0))


def test_the_first_watched_stack_sets_the_kind_for_later_ones(tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    nf.write(stack := samples.focus_stack((64, 96), 5), folder / "a.tif")
    requests, plan = [], batches.Plan
    monkeypatch.setattr(batches, "Plan", lambda request: requests.append(request) or plan(request))

    def bring_another(result):
        nf.write(stack, folder / "b.tif") if result.name == "a" else stop()

    with listening() as watcher, pytest.raises(Cancelled):
        stop, batch = watcher.cancelled.set, batch_of(folder, tmp_path / "out", None)
        batch.watch(bring_another, settle=0.01)
    assert [request.usual_kinds for request in requests] == [(), ("focus",)]


def test_cancelling_keeps_what_is_finished(tmp_path):
    for name in "abc":
        save_frame(tmp_path / f"{name}.tif", noise((5, 16, 20)))
    with listening() as watcher, pytest.raises(Cancelled):
        batch_of(tmp_path, tmp_path / "out").run(lambda _: watcher.cancelled.set())
    assert [row.outputs for row in read_summary(str(tmp_path / "out/summary.csv"))] == [("a.tif",)]


def test_strokes_of_no_known_specimen_are_painted_on_none(tmp_path):
    stacks = noise((2, 5, 16, 20))
    for name, stack in zip("ab", stacks, strict=True):
        save_frame(tmp_path / f"{name}.tif", stack)
    guides = nf.Guides(retouch=np.ones((16, 20), np.uint8))
    with listening():
        results = batch_of(tmp_path, tmp_path / "out", "focus", guides=guides).run()
    assert all("retouch is left out" in " ".join(result.notes) for result in results)
    assert_array_equal(nf.read(tmp_path / "out/b.tif"), nf.fuse(stacks[1], "focus").image)


@pytest.mark.parametrize(("mark", "encoding"), [(";", "cp1252"), ("\t", "utf-8")])
def test_a_summary_that_a_spreadsheet_saved_is_taken_up(tmp_path, mark, encoding):
    row = BatchResult(name="é, a", status="fused", input="/é", outputs=("a.tif", "b.tif"), size="1")
    table = csv.reader(StringIO(encode_summary([row]).decode("utf-8-sig"), newline=""))
    with (path := tmp_path / "summary.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=mark).writerows(
            [*([*own[::-1], ""] for own in table), [""] * 12]
        )
    assert read_summary(str(path)) == [row]


@pytest.mark.parametrize("text", ["=1+1", "-2", "+A1", "@x", "\t=1", " =1", "'=1", "'a", 'a",\n=b'])
def test_text_stays_text_in_the_summary(tmp_path, text):
    row = BatchResult(name=text, status="fused", input=text, failure=text)
    (path := tmp_path / "summary.csv").write_bytes(encode_summary([row]))
    assert read_summary(str(path)) == [row]
    assert path.read_text("utf-8-sig").splitlines()[1][1] in "'a"

import tracemalloc

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.arrays import as_pixels
from napari_fusion.core.boxes import Parts, split, whole
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import Delivery, deliver


def test_parts_are_the_boxes_of_split():
    box, size = (slice(3, 10), slice(0, 2), slice(5, 31)), (4, 1, 8)
    parts = Parts(box, size)
    assert list(parts.values()) == list(split(box, size))
    cells = list(parts.by_cell({2: 12, 0: 8}))
    assert [cell for cell, _ in cells] == sorted(cell for cell, _ in cells)
    assert sorted(cells) == sorted(
        ((b[2].start // 12, b[0].start // 8), n) for n, b in parts.items()
    )


def test_results_keep_their_order_across_batches(monkeypatch):
    monkeypatch.setattr("napari_fusion.engine.runner._BATCH", 7)
    assert Runner().map(abs, range(-30, 0), "Counting") == list(range(30, 0, -1))


def test_a_slide_of_millions_of_tiles_starts_without_a_list_of_them(monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr("napari_fusion.engine.runner._BATCH", 64)
    pixels = as_pixels(np.broadcast_to(np.uint8(0), (10**6, 10**6)))
    runner = Runner(nf.Resources(workers=1))
    runner.map(abs, [1, 2], "Importing")
    tracemalloc.start()
    try:
        with pytest.raises(InterruptedError):
            deliver(
                [Delivery(pixels, "YX", Parts(whole(pixels.shape), (512, 512)), stop)], runner, ""
            )
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()

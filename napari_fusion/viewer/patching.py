"""Bringing a result on screen up to date with new strokes, touching only the tiles under them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core.boxes import Box, grow, shrink
from napari_fusion.core.image import Image, derived
from napari_fusion.methods.retouch import REACH
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.viewer.computing import box_of, lazy_outputs, levels_of_fusion
from napari_fusion.viewer.layers import ORIGIN, LayerData, is_in_memory
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.tasks import Work
from napari_fusion.viewer.tiles import TiledArray, levels_of

Patch = tuple[np.ndarray, Box, np.ndarray]  # An array on screen, a box of it, and its new values.


def retouched(session: Session, old: Result, labels: Retouch | None, boxes: Sequence[Box]) -> Work:
    """Fuse `old` again with these labels, which differ from its own only within `boxes`."""
    request = old.run.request
    run = replace(request, guides=replace(request.guides, retouch=labels)).run(old.run)
    levels = levels_of_fusion(run.fusion)
    pyramids = lazy_outputs(levels)
    patches: list[Patch] = []
    for name in pyramids:
        shown, fresh = old.pyramids[name][-1], pyramids[name][-1]
        if is_in_memory(shown):
            for box in boxes:
                touched = box_of(fresh, _reached(box, len(levels) - 1, fresh))
                patches.append((shown.pixels.array, touched, fresh.pixels.read(touched)))  # type: ignore[attr-defined]
            pyramids[name][-1] = derived(fresh, shown.pixels)
    result = Result(run, levels, pyramids, old.specimen)
    yield partial(_apply, session, result, patches, boxes)


def _reached(box: Box, level: int, image: Image) -> dict[str, slice]:
    """Return the part of a level that a change of labels within `box` can alter."""
    shape = (image.sizes["Y"], image.sizes["X"])
    sides = grow(shrink(box, (2**level,) * 2), (REACH,) * 2, (1, 1), shape)
    return dict(zip("YX", sides, strict=True))


def _apply(
    session: Session, result: Result, patches: Sequence[Patch], boxes: Sequence[Box]
) -> None:
    for array, box, values in patches:
        array[box] = values
    session.result = result
    fresh: Mapping[Hashable, LayerData] = result.layer_data()
    for key, layer in session.layers.layers.items():
        if key not in fresh:
            continue
        data, state, _ = fresh[key]
        origin = layer.metadata[ORIGIN]
        origin.image = state["metadata"][ORIGIN].image
        pairs = zip(levels_of(layer), data if layer.multiscale else [data], strict=False)
        for index, (shown, new) in enumerate(pairs):
            if isinstance(shown, TiledArray):
                for box in boxes:
                    sides = _reached(box, index, result.pyramids["fused"][index])
                    whole_axes = zip(origin.axes, shown.shape, strict=True)
                    shown.replace(
                        new.source, tuple(sides.get(a, slice(0, n)) for a, n in whole_axes)
                    )
        layer.refresh(extent=False)

"""The pass that reduces a scene's layers by a few levels, and measures those levels."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from napari_fusion.core.boxes import shrink
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Field, Scene, Tile
from napari_fusion.methods.shared.layers import Feed, Layer, Steps, footprint, luminance


def stage_steps(scene: Scene, steps: Steps) -> Steps:
    """Return the steps that one pass takes: wider halos would cost more than another pass."""
    return steps[: 3 if len(scene.shape) == 2 else 2]


def survey(
    scene: Scene,
    feed: Feed,
    steps: Steps,
    channels: int,
    guide: tuple[float, ...] | None,
    store: bool,
) -> tuple[Field | None, list[tuple[float, ...]]]:
    """Return the reduced layers, if they are to be stored, and the sources' deviations.

    These are measured at each level if a `guide` gives the luminance.
    """
    factors = pyramid.factors(steps, len(scene.shape))
    planes = feed.planes + 6 + (channels + 1) * (1 + 2 * scene.count / math.prod(factors))
    reach = [2 * (factor - 1) for factor in factors]
    needs = footprint(scene, planes, feed.reach, reach, step=factors)
    reduce, key = partial(_reduced_layers, feed, steps, guide), ("layers", feed.key, steps, guide)
    field, moments = None, list[np.ndarray]()
    if store:
        field, moments = scene.derive(reduce, needs, (scene.count, channels + 1), factors, key)
    elif guide:
        moments = scene.gather(partial(_moments, reduce), needs, ("moments", key))
    if not guide:
        return field, [() for _ in steps]
    pixels, sums, squares = np.sum(moments, axis=0)
    deviations = np.sqrt(np.maximum(squares / pixels - (sums / pixels) ** 2, 0))
    return field, list(map(tuple, deviations.tolist()))


def climb(layer: Layer, steps: Sequence[pyramid.Axes]) -> Iterator[Layer]:
    """Yield a layer's Gaussian pyramid."""
    yield layer
    for axes in steps:
        layer = layer.reduced(axes)
        yield layer


def stacked_layers(layers: Sequence[Layer]) -> np.ndarray:
    """Return layers as the `Stored` feed reads them."""
    return np.stack([np.concatenate([values, share[None]]) for values, share in layers])


def _reduced_layers(
    feed: Feed, steps: Steps, guide: tuple[float, ...] | None, tile: Tile
) -> tuple[np.ndarray, np.ndarray]:
    read, tops = feed.open(tile), []
    moments = np.zeros((3, len(steps), tile.count))
    for index in range(tile.count):
        *layers, top = climb(read(index), steps)
        tops.append(top)
        if guide is None:
            continue
        for level, layer in enumerate(layers):
            core = shrink(tile.core, pyramid.factors(steps[:level], len(tile.shape)))
            grey = luminance(layer.values, guide)[core].astype(np.float64)
            moments[:, level, index] = grey.size, grey.sum(), np.square(grey, out=grey).sum()
    return stacked_layers(tops), moments


def _moments(reduce: Callable[[Tile], tuple[np.ndarray, np.ndarray]], tile: Tile) -> np.ndarray:
    return reduce(tile)[1]

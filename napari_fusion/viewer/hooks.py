"""What napari.yaml points to: the reader, the writer and the samples.

napari asks for the reader whenever any file is opened, so this module imports little.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from napari_fusion.viewer.scans.folders import scans_in

if TYPE_CHECKING:
    from napari_fusion.viewer.layers import LayerData

Paths = str | Sequence[str]


def get_reader(path: Paths) -> Callable[[Paths], list[Any]] | None:
    from napari_fusion import io

    paths = [path] if isinstance(path, str) else list(path)
    return read if any(io.can_read(each) or scans_in(each) for each in paths) else None


def read(path: Paths) -> list[Any]:
    from napari_fusion.viewer.opening import open_paths

    return open_paths(path)


def write(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Write a layer, or several as the channels of one image, with its true pixels and place."""
    from napari_fusion import saving
    from napari_fusion.viewer.inputs import image_of, merged

    states = [state for _, state, _ in layers]
    parts = [image_of(data, state) for data, state, _ in layers]
    # napari's dialog has asked before it replaces a file.
    saving.write(parts[0] if len(parts) == 1 else merged(states, parts), path, overwrite=True)
    return [path]


def write_one(path: str, data: Any, state: dict[str, Any]) -> list[str]:
    return write(path, [(data, state, "image")])


def sample(name: str) -> list[LayerData]:
    from napari_fusion.viewer.opening import open_sample

    return open_sample(name)


focus_stack = partial(sample, "focus-stack")
huge_focus_stack = partial(sample, "huge-focus-stack")
exposure_bracket = partial(sample, "exposure-bracket")
visible_infrared = partial(sample, "visible-infrared")
compositing = partial(sample, "compositing")
head_phantom = partial(sample, "head-phantom")
mosaic = partial(sample, "mosaic")

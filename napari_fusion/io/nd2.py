"""Nikon ND2, through the nd2 package."""

from typing import Any

import nd2
import numpy as np

from napari_fusion.core.image import Metadata
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.units import positive, seconds
from napari_fusion.io.views import Planes

# The package maps the file into memory; closing it gives back the pages that were touched.
_MAPPED_BYTES = 2**25


class Nd2Pixels(Planes):
    """Frames as (*loops, channels, Y, X, samples)."""

    def __init__(self, file: File, reader: nd2.ND2File) -> None:
        attributes = reader.attributes
        self.file = file
        self.loops = {axis: n for axis, n in reader.sizes.items() if axis not in "CYXS"}
        samples = reader.components_per_channel if reader.is_rgb else 1
        count = attributes.componentCount // samples
        frame = (count, attributes.heightPx, attributes.widthPx or 0, samples)
        is_raw = attributes.compressionType in (None, "none") and not reader.is_legacy
        chunks = (*[1] * len(self.loops), 1, *((1, 1) if is_raw else frame[1:3]), samples)
        super().__init__((*self.loops.values(), *frame), reader.dtype, chunks)

    def frame_number(self, index: tuple[int, ...]) -> int:
        return int(np.ravel_multi_index(index, tuple(self.loops.values()))) if index else 0

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        with borrowed(self.file, nd2.ND2File) as handle:
            frame = handle.reader.read_frame(self.frame_number(index[:-1]))
            values = frame.reshape(self.shape[-4:])[index[-1], rows, columns].copy()
            handle.bytes_read += frame.nbytes * len(values) // self.shape[-3]
            handle.is_spent = handle.bytes_read > _MAPPED_BYTES
            del frame  # It points into the map.
        return values[..., ::-1] if self.shape[-1] == 3 else values  # Colours are stored as BGR.


def open_series(location: str) -> list[Series]:
    file = File(location)
    with nd2.ND2File(location) as reader:
        pixels = Nd2Pixels(file, reader)
        loops = {loop.type: loop.parameters for loop in reader.experiment}
        channels = getattr(reader.metadata, "channels", None) or []
        is_calibrated = not channels or channels[0].volume.axesCalibrated[0]
        sizes = {axis: positive(n) for axis, n in zip("XYZ", reader.voxel_size(), strict=True)}
        points = getattr(loops.get("XYPosLoop"), "points", [])
        metadata = Metadata(
            channel_colours=tuple(entry.channel.color.as_hex() for entry in channels),
            position_names=tuple(point.name or "" for point in points),
            value_range=range_of_bits(reader.attributes.bitsPerComponentSignificant, pixels.dtype),
            z_positions=_heights(reader, pixels, loops.get("ZStackLoop")),
            time_step=_time_step(reader, pixels),
        )
    series = Series(
        pixels=pixels,
        axes="".join(axis if axis in "TZ" else "P" for axis in pixels.loops) + "CYXS",
        steps={axis: (n, "µm") for axis, n in sizes.items() if is_calibrated or axis == "Z"},
        channel_names=[entry.channel.name for entry in channels],
        metadata=metadata,
    )
    return [series]


def _frames_along(reader: nd2.ND2File, pixels: Nd2Pixels, axis: str, picks: Any) -> list[Any]:
    """Return the metadata of some frames along one loop; old files have none."""
    if axis not in pixels.loops or reader.is_legacy:
        return []
    indices = [tuple(pick if loop == axis else 0 for loop in pixels.loops) for pick in picks]
    numbers = [pixels.frame_number(index) for index in indices]
    if max(numbers) >= reader.attributes.sequenceCount:  # The run was stopped early.
        return []
    frames: list[Any] = [reader.frame_metadata(number) for number in numbers]
    return [frame.channels[0] for frame in frames]


def _heights(reader: nd2.ND2File, pixels: Nd2Pixels, loop: Any) -> tuple[float, ...] | None:
    frames = _frames_along(reader, pixels, "Z", range(pixels.loops.get("Z", 0)))
    heights = tuple(frame.position.stagePositionUm.z for frame in frames)
    if len(set(heights)) == len(heights) > 1:
        return heights
    # A piezo drive leaves the stage where it is.
    if loop is not None and not loop.bottomToTop:
        return tuple(-abs(loop.stepUm) * index for index in range(len(heights)))
    return None


def _time_step(reader: nd2.ND2File, pixels: Nd2Pixels) -> float | None:
    last = pixels.loops.get("T", 1) - 1
    times = [frame.time.relativeTimeMs for frame in _frames_along(reader, pixels, "T", (0, last))]
    return seconds((times[1] - times[0]) / last, "ms") if times else None

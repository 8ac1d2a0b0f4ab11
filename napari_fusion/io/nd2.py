"""Nikon ND2, through the nd2 package."""

import math
from datetime import UTC, datetime
from typing import Any

import nd2
import numpy as np

from napari_fusion.core.image import Acquisition, Metadata, Position
from napari_fusion.io.acquisition import acquired, mode_of, well_in
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File
from napari_fusion.io.missing import stand_ins
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.stages import stage, staged
from napari_fusion.io.units import positive, seconds
from napari_fusion.io.views import Planes

# The package maps the file into memory; closing it gives back the pages that were touched.
_MAPPED_BYTES = 2**25
_JULIAN_1970 = 2440587.5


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
        lengths = tuple(self.loops.values())
        taken = np.arange(math.prod(lengths)).reshape(lengths) < attributes.sequenceCount
        self.axes = "".join(axis if axis in "TZ" else "P" for axis in self.loops)
        self.frames = stand_ins(taken | reader.is_legacy, self.axes, file.location)
        self.loops = dict(zip(self.loops, self.frames.shape, strict=True))
        super().__init__((*self.frames.shape, *frame), reader.dtype, chunks)

    def frame_number(self, index: tuple[int, ...]) -> int:
        return int(self.frames[index])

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
            channel_modes=tuple(mode_of(*entry.microscope.modalityFlags) for entry in channels),
            time_step=_time_step(reader, pixels),
            acquisition=_acquisition(reader, channels),
        )
        stages = [
            _stage(reader, pixels, loops.get("ZStackLoop"), index)
            for index in range(pixels.loops.get("P", 1))
        ]
    series = Series(
        pixels=pixels,
        axes=pixels.axes + "CYXS",
        steps={axis: (n, "µm") for axis, n in sizes.items() if is_calibrated or axis == "Z"},
        channel_names=[entry.channel.name for entry in channels],
        metadata=metadata,
    )
    return [staged(series, stages)]


def _acquisition(reader: nd2.ND2File, channels: list[Any]) -> Acquisition:
    if not channels or reader.is_legacy:
        return Acquisition()
    lens, first = channels[0].microscope, _frame(reader, 0)
    days = first.time.absoluteJulianDayNumber - _JULIAN_1970
    return acquired(
        lens.objectiveName,
        max(lens.objectiveMagnification or 0, 0),  # It is -1 where unknown.
        max(lens.objectiveNumericalAperture or 0, 0),
        [entry.channel.excitationLambdaNm for entry in channels],
        [entry.channel.emissionLambdaNm for entry in channels],
        datetime.fromtimestamp(days * 86400, UTC) if 0 < days < 10**5 else None,
    )


def _frame(reader: Any, number: int) -> Any:
    return reader.frame_metadata(number).channels[0]


def _frames_along(
    reader: nd2.ND2File, pixels: Nd2Pixels, axis: str, picks: Any, position: int = 0
) -> list[Any]:
    """Return the metadata of some frames along one loop; old files have none."""
    if reader.is_legacy:
        return []
    places = ({"P": position, axis: pick} for pick in picks)
    indices = (tuple(place.get(loop, 0) for loop in pixels.loops) for place in places)
    return [_frame(reader, pixels.frame_number(index)) for index in indices]


def _stage(reader: nd2.ND2File, pixels: Nd2Pixels, loop: Any, position: int) -> Position:
    frames = _frames_along(reader, pixels, "Z", range(pixels.loops.get("Z", 1)), position)
    if not frames:
        return Position()
    first = frames[0].position
    heights = [frame.position.stagePositionUm.z for frame in frames]
    if len(set(heights)) == 1 and loop is not None:  # A piezo drive leaves the stage where it is.
        step = abs(loop.stepUm) * (1 if loop.bottomToTop else -1)
        heights = [heights[0] + step * index for index in range(len(heights))]
    place = first.stagePositionUm
    return stage(place.x, place.y, heights, well=well_in(first.name))


def _time_step(reader: nd2.ND2File, pixels: Nd2Pixels) -> float | None:
    if not (last := pixels.loops.get("T", 1) - 1):
        return None
    times = [frame.time.relativeTimeMs for frame in _frames_along(reader, pixels, "T", (0, last))]
    return seconds((times[1] - times[0]) / last, "ms") if times else None

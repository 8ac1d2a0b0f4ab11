"""Imaris 5.5 and later: an HDF5 dataset for each resolution, time and channel."""

from contextlib import suppress
from datetime import datetime
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.acquisition import acquired, mode_of
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File, name_of, open_binary, unsupported
from napari_fusion.io.series import Series, hex_colour
from napari_fusion.io.units import all_finite, length_symbol, positive, seconds
from napari_fusion.io.views import with_levels


class ImarisPixels(Pixels):
    """One resolution as T, C, Z, Y and X, without the padding that fills its chunks."""

    def __init__(self, file: File, level: h5py.Group) -> None:
        first = level["TimePoint 0/Channel 0"]
        data, stated = first["Data"], _texts(first)
        sides = [
            int(stated.get(f"ImageSize{a}", n)) for a, n in zip("ZYX", data.shape, strict=True)
        ]
        channels = list(level["TimePoint 0"].values())
        dtype = np.result_type(*(channel["Data"].dtype for channel in channels))
        chunks = (1, 1, *(data.chunks or (1, 1, 1)))
        super().__init__((len(level), len(channels), *sides), dtype, chunks)
        self.file, self.path = file, level.name
        codecs = data.id.get_create_plist()
        numbers = (codecs.get_filter(index)[0] for index in range(codecs.get_nfilters()))
        if not all(map(h5py.h5z.filter_avail, numbers)):
            raise FusionError(
                f"{name_of(file.location)} needs the package hdf5plugin for its compression; "
                "install it with pip install hdf5plugin."
            )

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        with borrowed(self.file, _opened) as handle:
            for time, channel in np.ndindex(values.shape[:2]):
                path = f"TimePoint {box[0].start + time}/Channel {box[1].start + channel}/Data"
                values[time, channel] = handle.reader[self.path][path][box[2:]]
        return values


def _opened(location: str) -> h5py.File:
    with suppress(ImportError):
        import_module("hdf5plugin")  # It registers LZ4, which newer files can have.
    return h5py.File(location, "r", locking=False)


def _texts(group: Any) -> dict[str, str]:
    """Imaris stores each attribute as an array of characters."""
    texts = {}
    for key, value in group.attrs.items() if group is not None else ():
        stored = np.asarray(value)
        data = stored.tobytes() if stored.dtype.kind == "S" else str(value).encode()
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("latin-1")
        if (text := text.strip("\0 ")) and not text.endswith("not specified)"):
            texts[key] = text
    return texts


def open_series(location: str) -> list[Series]:
    file = File(location)
    with open_binary(location) as stream:
        if stream.read(2) in (b"II", b"MM"):
            raise unsupported(location, "the layout of Imaris 3")
    with _opened(location) as root:
        names = [name for name in root if name.removeprefix("DataSet").isdecimal()]
        return [_series(file, root, name) for name in ("DataSet", *names)]


def _series(file: File, root: h5py.File, name: str) -> Series:
    info, stored = name.replace("DataSet", "DataSetInfo"), root[name]
    levels = [ImarisPixels(file, stored[f"ResolutionLevel {n}"]) for n in range(len(stored))]
    times, count, *sides = levels[0].shape
    image, clock = (_texts(root.get(f"{info}/{part}")) for part in ("Image", "TimeInfo"))
    channels = [_texts(root.get(f"{info}/Channel {index}")) for index in range(count)]
    steps, origin = {}, {}
    for axis, number, length in zip("ZYX", (2, 1, 0), sides, strict=True):
        # The extents are those of the voxels' outer faces.
        ends = all_finite([image.get(f"Ext{end}{number}") for end in ("Min", "Max")])
        if ends and (step := positive((ends[1] - ends[0]) / length)):
            steps[axis] = (step, length_symbol(image.get("Unit", "µm")))
            origin[axis] = min(ends) + step / 2
    time_step = None
    with suppress(KeyError, ValueError, ZeroDivisionError):
        start, end = (datetime.fromisoformat(clock[f"TimePoint{n}"]) for n in (1, times))
        time_step = seconds((end - start).total_seconds() / (times - 1))
    modality = image.get("MicroscopeModality") or image.get("MicroscopeMode")
    metadata = Metadata(
        channel_colours=tuple(_colour(channel.get("Color", "")) for channel in channels),
        channel_modes=tuple(mode_of(channel.get("Name"), modality) for channel in channels),
        time_step=time_step,
        acquisition=acquired(
            None,
            image.get("LensPower"),
            image.get("NumericalAperture"),
            [channel.get("LSMExcitationWavelength") for channel in channels],
            [channel.get("LSMEmissionWavelength") for channel in channels],
            image.get("RecordingDate"),
        ),
    )
    return Series(
        pixels=with_levels(levels),
        axes="TCZYX",
        name=image.get("Name", ""),
        steps=steps,
        origin=origin,
        channel_names=[channel.get("Name", "") for channel in channels],
        metadata=metadata,
    )


def _colour(text: str) -> str | None:
    parts = np.clip(all_finite(text.split()), 0, 1)
    return hex_colour(*(round(255 * part) for part in parts)) if len(parts) == 3 else None

"""The header of a Zeiss LSM file. Its lengths are in metres."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from napari_fusion.io.acquisition import acquired
from napari_fusion.io.series import Series, hex_colour, range_of_bits
from napari_fusion.io.stages import stage, staged
from napari_fusion.io.units import positive, seconds

_FIRST_DAY = datetime(1899, 12, 30)
_NO_STEP = 1e-12  # A lone plane has a step of almost 0.


def described(series: Series, info: dict[str, Any]) -> Series:
    sizes = {axis: info.get(f"VoxelSize{axis}", 0) for axis in "ZYX"}
    steps = {axis: (positive(size * 1e6), "µm") for axis, size in sizes.items() if size > _NO_STEP}
    channels, scan = info.get("ChannelColors", {}), info.get("ScanInformation", {})
    names, days = channels.get("ColorNames", []), positive(scan.get("Sample0time"))
    bands = np.reshape(info.get("ChannelWavelength", ()), (-1, 2))
    metadata = replace(
        series.metadata,
        channel_colours=tuple(hex_colour(*colour[:3]) for colour in channels.get("Colors", [])),
        channel_modes=tuple(
            "transmitted" if name.startswith(("ChD", "T PMT", "T-PMT")) else "confocal"
            for name in names
        ),
        time_step=seconds(info.get("TimeIntervall")),
        value_range=range_of_bits(12 if info.get("DataType") == 2 else None, series.pixels.dtype),
        acquisition=acquired(
            scan.get("Objective"),
            emissions=(bands.mean(axis=1) * 1e9).round(1),
            date=days and _FIRST_DAY + timedelta(days),
        ),
    )
    series = replace(series, steps=steps, channel_names=names, metadata=metadata)
    return staged(series, [stage(x, y, [z]) for x, y, z in _places(info) * 1e6])


def _places(info: dict[str, Any]) -> np.ndarray:
    """Return X, Y and Z for each mosaic tile of each position, as tifffile orders them."""
    tiles, positions = (
        np.reshape(info.get(key, ()), (-1, 3)) for key in ("TilePositions", "Positions")
    )
    counts = max(info.get("DimensionM", 1), 1), max(info.get("DimensionP", 1), 1)
    tiles = tiles if len(tiles) == counts[0] else np.zeros((1, 3))
    positions = positions if len(positions) == counts[1] else np.zeros((1, 3))
    places = (tiles[:, None] + positions).reshape(-1, 3)
    return places if places.any() and len(places) == np.prod(counts) else places[:0]

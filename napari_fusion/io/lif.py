"""Leica LIF. liffile finds the images, whose uncompressed rows are then read by offset."""

from typing import Any

import liffile
import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata, Position
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import warn
from napari_fusion.io.acquisition import acquired, mode_of
from napari_fusion.io.locations import File, name_of
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.stages import stage, staged
from napari_fusion.io.units import converted, positive, seconds
from napari_fusion.io.views import Flipped, RawPlanes

# liffile's letters. Its others (mosaic tiles, rotations, loops) are carried as positions.
_LETTERS = {axis: axis for axis in "TCZYX"} | {"λ": "C", "Λ": "C"}
_DESCRIPTION = "Data/Image/ImageDescription"
_BLUE_TAG = "3"
_COLOURS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "yellow": "#ffff00",
    "gray": "#ffffff",
}


def _pixels(file: File, image: Any) -> Pixels:
    """Return an image's axes in their stored order, then samples."""
    sizes = {axis: length for axis, length in image.sizes.items() if axis != "S"}
    shape, row_bytes = (*sizes.values(), image.sizes.get("S", 1)), 0
    if list(sizes)[-2:] == ["Y", "X"]:  # Colour cameras pad their rows.
        rows = image.xml_element.find(f"{_DESCRIPTION}/Dimensions/*[@DimID='2']")
        row_bytes = int(rows.get("BytesInc"))
    dtype = np.dtype(image.dtype).newbyteorder("<")
    pixels = RawPlanes(file, image.memory_block.offset, shape, dtype, row_bytes)
    is_bgr = shape[-1] == 3 and _channels(image)[0].get("ChannelTag") == _BLUE_TAG
    return Flipped(pixels, len(sizes)) if is_bgr else pixels


def open_series(location: str) -> list[Series]:
    file = File(location)
    with file.opened() as stream, liffile.LifFile(stream) as project:
        images = list(project.images)
        causes = {image.path: cause for image in images if (cause := _unreadable(image))}
        found = [_series(file, image) for image in images if not _unreadable(image)]
    left_out = ", ".join(f"{path!r} ({cause})" for path, cause in causes.items())
    if left_out and not found:
        raise FusionError(
            f"{name_of(location)} holds only {left_out}; choose a file with pictures in X and Y."
        )
    if left_out:
        warn(f"Left out of {name_of(location)}: {left_out}.")
    return found


def _unreadable(image: Any) -> str | None:
    if image.is_flim:
        return "FLIM data"
    try:
        sizes = image.sizes
    except (NotImplementedError, ValueError):
        return "a layout that liffile cannot read"
    if not {"Y", "X"} <= sizes.keys():
        return f"an {''.join(axis for axis in 'XYZT' if axis in sizes)} scan"
    return None if image.memory_block.size else "no pixels were saved"


def _channels(image: Any) -> list[Any]:
    channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(channels, key=lambda channel: int(channel.get("BytesInc", 0)))


def _series(file: File, image: Any) -> Series:
    pixels, channels = _pixels(file, image), _channels(image)
    # Lengths are in metres.
    places = {axis: image.coords[axis] * 1e6 for axis in "ZYX" if axis in image.coords}
    lens = next((e for e in image.xml_element.iter() if "ObjectiveName" in e.attrib), None)
    settings = {} if lens is None else lens.attrib
    mode = mode_of(None if lens is None else lens.tag)
    metadata = Metadata(
        # The detector of transmitted light is told from the others only by its grey table.
        channel_modes=tuple(None if c.get("LUTName") == "Gray" else mode for c in channels),
        acquisition=acquired(
            settings.get("ObjectiveName"),
            settings.get("Magnification"),
            settings.get("NumericalAperture"),
            date=_date(image),
        ),
        channel_colours=tuple(_COLOURS.get(c.get("LUTName", "").lower()) for c in channels),
        value_range=range_of_bits(channels[0].get("Resolution"), pixels.dtype),
        z_positions=tuple(places["Z"].tolist()) if "Z" in places else None,
        time_step=seconds(np.diff(image.coords["T"])[0]) if "T" in image.coords else None,
    )
    series = Series(
        pixels=pixels,
        axes="".join(_LETTERS.get(axis[0], "P") for axis in image.sizes if axis != "S") + "S",
        name=image.path,
        steps={axis: (positive(np.diff(values).mean()), "µm") for axis, values in places.items()},
        channel_names=_dyes(image),
        metadata=metadata,
    )
    return staged(series, _stages(image, settings, places.get("Z", np.empty(0))))


def _date(image: Any) -> Any:
    try:
        return image.timestamps[0]
    except (LookupError, TypeError, ValueError):
        return None


def _stages(image: Any, settings: dict[str, str], heights: np.ndarray) -> list[Position]:
    """Return the place of each field, with the stage's axes turned to the image's."""
    scan = image.xml_element.find(".//Attachment[@Name='TileScanInfo']")
    tiles = [] if scan is None else scan.findall("Tile")
    if len(tiles) != image.sizes.get("M", 1):
        x, y = (converted(settings.get(f"StagePos{axis}"), "m") for axis in "XY")
        return [] if "M" in image.sizes else [stage(x, y, heights.tolist())]
    order = "YX" if scan.get("SwapXY") == "1" else "XY"
    signs = [-1 if scan.get(f"Flip{axis}") == "1" else 1 for axis in "XY"]
    places = np.array(
        [[converted(t.get(f"Pos{a}"), "m") for a in order + "Z"] for t in tiles], float
    )
    cells = np.array([[int(t.get(f"Field{axis}", 0)) for axis in order] for t in tiles]) * signs
    cells = (cells - cells.min(axis=0))[:, ::-1].tolist()
    is_grid = len(set(map(tuple, cells))) == len(tiles) > 1
    rises = np.nan_to_num(places[:, 2] - places[0, 2])
    return [
        stage(x, y, (heights + rise).tolist() or [z], cell=tuple(cell) if is_grid else None)
        for (x, y, z), rise, cell in zip(places * [*signs, 1], rises, cells, strict=True)
    ]


def _dyes(image: Any) -> list[str]:
    properties = image.xml_element.findall(f"{_DESCRIPTION}/Channels/*/ChannelProperty")
    dyes = [entry.findtext("Value") for entry in properties if entry.findtext("Key") == "DyeName"]
    return [(dye or "").removeprefix("Leica/") for dye in dyes]

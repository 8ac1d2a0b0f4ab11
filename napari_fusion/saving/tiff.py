"""Plain TIFF: uncompressed pages, with ImageJ's description where that can say it all."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile

from napari_fusion.core.image import Image, picked, transposed
from napari_fusion.io import exif
from napari_fusion.io.record import RECORD_TIFF_TAG, record_of, software
from napari_fusion.io.units import length_symbol, metres
from napari_fusion.io.views import members_along
from napari_fusion.saving.targets import check_room
from napari_fusion.saving.writers import Channel, SequentialWriter, folded_channels

CLASSIC_TIFF_BYTES = 2**32 - 2**28  # With room for the headers.
_IMAGEJ_AXES = "TZCYXS"


class TiffWriter(SequentialWriter):
    writes_rows = True

    def __init__(self, image: Image, location: str, memory: int) -> None:
        leading = "".join(axis for axis in image.axes if axis not in "NYXS")
        super().__init__(in_pages(image, "N" + leading), location, memory)
        self.record = json.dumps(record_of(image))
        check_room(location, image.pixels.nbytes)

    def encode(self, levels: Sequence[Image]) -> None:
        image = levels[0]
        is_big = image.pixels.nbytes > CLASSIC_TIFF_BYTES
        is_imagej = not is_big and _suits_imagej(image)
        options = page_options(image)
        options["metadata"] = {"axes": image.axes}
        options["extratags"].append((RECORD_TIFF_TAG, "s", 0, self.record, True))
        if is_imagej:
            options |= _imagej_options(image)
        with self.output() as stream:
            with tifffile.TiffWriter(
                stream, bigtiff=is_big, byteorder="<", imagej=is_imagej, ome=False
            ) as tiff:
                # The pages are laid out empty and filled band by band, whatever their size.
                place: Any = tiff.write(
                    shape=image.shape, dtype=image.dtype, returnoffset=True, **options
                )
            stream.seek(place[0])
            for plane in members_along(image.pixels, range(image.axes.index("Y"))):
                for band in self.bands(plane):
                    stream.write(np.ascontiguousarray(band, band.dtype.newbyteorder("<")).data)
            exif.finish_tiff(stream, image.metadata.exif)


def in_pages(image: Image, leading: str) -> Image:
    """Return the image as pages along the `leading` axes, with S only if it has several samples."""
    image = transposed(image, f"{leading}YXS")
    return picked(image, "S", 0) if image.sizes.get("S") == 1 else image


def channels_of(image: Image, axes: str) -> list[Channel]:
    """Return the channels into which `axes` fold; a lone one keeps its name and colour."""
    if not set(axes + "S") & set(image.axes):
        return [("".join(image.channel_names[:1]), (*image.metadata.channel_colours, None)[0])]
    return folded_channels(image, axes)


def sample_options(image: Image) -> dict[str, Any]:
    count = image.sizes.get("S", 1)
    return {
        "photometric": "rgb" if count in (3, 4) else "minisblack",
        # Spelt out even for grey, or tifffile takes a single column for the samples.
        "planarconfig": "contig",
        "extrasamples": {1: [], 4: ["unassalpha"]}.get(count),
    }


def page_options(image: Image) -> dict[str, Any]:
    """Return tifffile's options for the full-resolution pages of any kind of TIFF."""
    options = sample_options(image) | {
        "software": software(),
        "iccprofile": image.metadata.icc_profile,
        "extratags": exif.tiff_tags(image.metadata.exif),
    }
    sizes = [
        step * (metres(unit) or 0) for step, unit in zip(image.spacing, image.units, strict=True)
    ]
    if min(sizes[-2:]) > 1e-11:
        options["resolution"] = (0.01 / sizes[-1], 0.01 / sizes[-2])
        options["resolutionunit"] = "centimeter"
    return options


def _suits_imagej(image: Image) -> bool:
    """ImageJ has one order of axes and few types, and forgets axes that are 1 long."""
    in_order = "".join(axis for axis in _IMAGEJ_AXES if axis in image.axes) == image.axes
    if not in_order or 1 in image.shape:
        return False
    if "S" in image.axes:
        return image.dtype == np.uint8 and image.axes[-4:] != "CYXS" and image.shape[-1] == 3
    return image.dtype in (np.uint8, np.uint16, np.float32)


def _imagej_options(image: Image) -> dict[str, Any]:
    info: dict[str, Any] = {"axes": image.axes}
    units = dict(zip(image.space, map(_imagej_unit, image.units), strict=True))
    steps = dict(zip(image.space, image.spacing, strict=True))
    if any(image.units) or set(image.spacing) != {1.0}:
        info["unit"] = units["X"]
        info |= {f"{a.lower()}unit": unit for a, unit in units.items() if unit != units["X"]}
        info |= {"spacing": steps["Z"]} if "Z" in steps else {}
    for axis, start in zip(image.space, image.affine[:-1, -1], strict=True):
        info |= {f"{axis.lower()}origin": -start / steps[axis]} if start else {}
    if image.metadata.time_step:
        info["finterval"] = image.metadata.time_step
    if image.metadata.value_unit:  # A straight line through zero only names the unit.
        info |= {"cf": 0, "c0": 0.0, "c1": 1.0, "vunit": _imagej_unit(image.metadata.value_unit)}
    return {
        "metadata": info | _imagej_channels(image),
        "resolution": (1 / steps["X"], 1 / steps["Y"]),
        "resolutionunit": "none",
    }


def _imagej_unit(unit: str | None) -> str:
    symbol = length_symbol(unit) or "pixel"
    return {"µm": "um", "in": "inch"}.get(symbol) or symbol.encode("unicode_escape").decode()


def _imagej_channels(image: Image) -> dict[str, Any]:
    names, colours = zip(*channels_of(image, "C"), strict=True)
    info: dict[str, Any] = {"mode": "composite"} if "C" in image.axes else {}
    if any(names):
        info["Labels"] = list(names) * (image.sizes.get("T", 1) * image.sizes.get("Z", 1))
    if any(colours):
        tops = [list(bytes.fromhex((colour or "#ffffff")[1:7])) for colour in colours]
        info["LUTs"] = [np.linspace(0, top, 256, axis=1).round().astype(np.uint8) for top in tops]
    return info

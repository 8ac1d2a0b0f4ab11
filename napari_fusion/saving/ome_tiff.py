"""Tiled, pyramidal OME-TIFF."""

import json
import math
import re
import uuid
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile

from napari_fusion.core.boxes import split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Acquisition, Image, picked
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import report
from napari_fusion.io import exif
from napari_fusion.io.acquisition import iso_date
from napari_fusion.io.record import RECORD_KEY, record_of, software
from napari_fusion.io.units import length_symbol, metres
from napari_fusion.io.views import members_along
from napari_fusion.saving.drafts import COARSEST_SIDE
from napari_fusion.saving.tiff import (
    CLASSIC_TIFF_BYTES,
    channels_of,
    in_pages,
    page_options,
    sample_options,
)
from napari_fusion.saving.writers import SequentialWriter, position_name

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class OmeTiffWriter(SequentialWriter):
    """Positions become the file's images, and sources (N) are folded into its channels."""

    has_pyramid = True

    def __init__(self, image: Image, location: str, memory: int) -> None:
        others = "".join(axis for axis in image.axes if axis in "TCZ")
        leading = others.replace("C", "NC") if "C" in others else "N" + others
        super().__init__(in_pages(image, "P" + leading), location, memory)
        self.record = json.dumps(record_of(image))
        if image.dtype in (np.int64, np.uint64, np.float16):
            raise FusionError(
                f"{self.name} cannot hold {image.dtype}, which OME-TIFF lacks; use .ome.zarr or "
                ".tif, or convert the values."
            )

    def encode(self, levels: Sequence[Image]) -> None:
        image = levels[0]
        positions = [members_along(level.pixels, [0] * ("P" in image.axes)) for level in levels]
        self.done, self.total = 0, sum(level.pixels.size for level in levels)
        is_big = self.total * image.dtype.itemsize * 1.1 > CLASSIC_TIFF_BYTES
        first = page_options(image) | {"description": self._xml().encode()}
        with self.output() as stream:
            with tifffile.TiffWriter(stream, bigtiff=is_big, byteorder="<", ome=False) as tiff:
                for base, *overviews in zip(*positions, strict=True):
                    self._write(tiff, base, first | {"subifds": len(overviews) or None})
                    first |= {"description": None, "extratags": None}
                    for overview in overviews:
                        self._write(tiff, overview, sample_options(image) | {"subfiletype": 1})
            exif.finish_tiff(stream, image.metadata.exif)

    def _write(self, tiff: tifffile.TiffWriter, pixels: Pixels, options: dict[str, Any]) -> None:
        count = pixels.ndim - 2 - ("S" in self.image.axes)
        planes = members_along(pixels, range(count))
        tile = [min(COARSEST_SIDE, -(-length // 16) * 16) for length in planes[0].shape[:2]]
        tiff.write(
            self._tiles(planes, tile),
            shape=(len(planes), *planes[0].shape),
            dtype=pixels.dtype,
            tile=tile,
            # Deflate is the one good lossless codec that every reader has.
            compression="zlib",
            compressionargs={"level": 1},
            predictor=pixels.dtype.kind in "iu",
            maxworkers=self.threads,
            buffersize=min(self.band_bytes // 4, 2**24),
            metadata=None,
            **options,
        )

    def _tiles(self, planes: list[Pixels], tile: list[int]) -> Iterator[np.ndarray]:
        for plane in planes:
            rest = plane.shape[2:]
            tile_bytes = math.prod((*tile, *rest)) * plane.dtype.itemsize
            run = min(16, max(1, self.band_bytes // 4 // tile_bytes))
            for box in split(whole(plane.shape), (tile[0], run * tile[1], *rest)):
                report(self.label, self.done, self.total)
                values = plane.read(box)
                self.done += values.size
                for left in range(0, values.shape[1], tile[1]):
                    yield np.atleast_3d(values[:, left : left + tile[1]].copy())

    def _xml(self) -> str:
        image = self.image
        sizes = {axis: length for axis, length in image.sizes.items() if axis != "P"}
        if "N" in sizes:
            count = sizes["N"] * sizes.get("C", 1)
            sizes = {"C" if axis == "N" else axis: n for axis, n in sizes.items()} | {"C": count}
        leading = {axis: length for axis, length in sizes.items() if axis in "TCZ"}
        samples = sizes.get("S", 1)
        stored = (math.prod(leading.values()), 1, 1, sizes["Y"], sizes["X"], samples)
        # The default UUID would hold this machine's network address.
        xml = tifffile.OmeXml(Creator=software(), UUID=str(uuid.uuid4()))
        shared = _pixel_attributes(image)
        for index in range(image.sizes.get("P", 1)):
            own: dict[str, Any] = {"Name": position_name(image, index)}
            own |= _planes(picked(image, "P", index) if "P" in image.axes else image, leading)
            own |= {} if index else {"MapAnnotation": {RECORD_KEY: self.record}}
            shape, axes = tuple(sizes.values()), "".join(sizes)
            xml.addimage(image.dtype, shape, stored, axes=axes, **shared, **own)
        text = _with_objective(xml.tostring(declaration=True), image.metadata.acquisition)
        return _NOT_IN_XML.sub("", text)


def _with_objective(xml: str, acquisition: Acquisition) -> str:
    """Add the instrument, which tifffile does not write. Users' text holds no bare "<"."""
    facts = {
        "Model": acquisition.objective,
        "NominalMagnification": acquisition.magnification,
        "LensNA": acquisition.numerical_aperture,
    }
    lens = "".join(f" {key}={quoteattr(str(value))}" for key, value in facts.items() if value)
    if not lens:
        return xml
    instrument = f'<Instrument ID="Instrument:0"><Objective ID="Objective:0"{lens}/></Instrument>'
    links = '<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"/>'
    return xml.replace("<Image ", f"{instrument}<Image ", 1).replace("<Pixels ", f"{links}<Pixels ")


def _ome_unit(unit: str | None) -> str:
    return str(length_symbol(unit)) if metres(unit) else "pixel"


def _pixel_attributes(image: Image) -> dict[str, Any]:
    attributes: dict[str, Any] = {"Channel": []}
    for axis, step, unit in zip(image.space, image.spacing, image.units, strict=True):
        if unit or step != 1:
            attributes[f"PhysicalSize{axis}"] = step
            attributes[f"PhysicalSize{axis}Unit"] = _ome_unit(unit)
    if image.metadata.time_step:
        attributes |= {"TimeIncrement": image.metadata.time_step, "TimeIncrementUnit": "s"}
    black, white = image.metadata.value_range or (0, 0)
    if image.dtype.kind == "u" and black == 0 and white in (2**n - 1 for n in range(8, 16)):
        attributes["SignificantBits"] = min(int(white).bit_length(), 8 * image.dtype.itemsize)
    known, count = image.metadata.acquisition, image.sizes.get("C", 1)
    if date := iso_date(known.date):
        attributes["AcquisitionDate"] = date
    lights = {"ExcitationWavelength": known.excitations, "EmissionWavelength": known.emissions}
    for index, (name, colour) in enumerate(channels_of(image, "NC")):
        channel: dict[str, Any] = {"Name": name} if name else {}
        for key, values in lights.items():
            if len(values) == count and (wavelength := values[index % count]):
                channel |= {key: wavelength, f"{key}Unit": "nm"}
        if colour:
            channel["Color"] = int.from_bytes(bytes.fromhex(colour[1:7] + "ff"), signed=True)
        attributes["Channel"].append(channel)
    return attributes


def _planes(image: Image, leading: dict[str, int]) -> dict[str, Any]:
    """Return each plane's position, if the image does not start at the origin."""
    origin = dict(zip(image.space, image.affine[:-1, -1].tolist(), strict=True))
    heights = image.metadata.z_positions
    heights = heights if heights and len(heights) == leading.get("Z") else None
    if not any(origin.values()) and not heights:
        return {}
    units = {f"Position{a}Unit": _ome_unit(u) for a, u in zip(origin, image.units, strict=True)}
    planes = []
    for index in product(*map(range, leading.values())):
        place = dict(origin)
        if "Z" in leading:
            z = index[list(leading).index("Z")]
            place["Z"] = heights[z] if heights else origin["Z"] + z * image.affine[0, 0]
        planes.append({f"Position{axis}": value for axis, value in place.items()} | units)
    return {"Plane": planes}

"""The series of a TIFF file: plain, BigTIFF, ImageJ, OME-TIFF, LSM and slide scanners' kinds."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from natsort import natsorted

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.image import Metadata
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import note, warn
from napari_fusion.io import ome_xml
from napari_fusion.io.locations import File, damaged, is_url, name_of, open_binary, unlogged
from napari_fusion.io.missing import stand_ins
from napari_fusion.io.series import (
    UNNAMED,
    Series,
    check_alike,
    check_size,
    joined,
    squeezed,
)
from napari_fusion.io.tiff_metadata import as_displayed, described, is_colour
from napari_fusion.io.tiff_pixels import Coding, Page, TiffPixels, check_page
from napari_fusion.io.views import members_along, with_levels

# tifffile's letters. Its others (tiles, angles, phases) are carried through as positions.
_LETTERS = {axis: axis for axis in "TCZYXS"} | {"E": "C", "Q": UNNAMED, "I": UNNAMED}
_PLAIN_KINDS = ("generic", "uniform", "shaped")
_PREVIEWS = ("Thumbnail", "Label", "Macro", "Overview", "Map")


def open_series(location: str) -> list[Series]:
    with unlogged("tifffile"), _opened(location) as tiff:
        _check_complete(tiff, location)
        ome_xml.check_sizes(tiff.ome_metadata, location)
        stored = tiff.series[:1] if tiff.is_lsm else tiff.series
        if tiff.is_imagej and stored[0].kind in _PLAIN_KINDS:
            _check_imagej_count(tiff, location)
        if tiff.is_ome and stored[0].kind in ("generic", "uniform"):
            warn(
                f"The OME metadata of {name_of(location)} is unusable, so its pages are read as Z."
            )
        previews = [series.name for series in stored if series.name in _PREVIEWS]
        if 0 < len(previews) < len(stored):
            note(f"Left out of {name_of(location)}, as previews: {listed(previews, quoted=True)}.")
            stored = [series for series in stored if series.name not in _PREVIEWS]
        pages = _Pages(tiff, location)
        if stack := _as_one_stack(stored, pages):
            return described([stack], stored[:1], tiff, location)
        found = [_series(series, pages) for series in stored]
        known = Metadata(paths=tuple(dict.fromkeys([location, *pages.files])))
        found = [replace(series, metadata=known) for series in found]
        return described(found, stored, tiff, location)


@contextmanager
def _opened(location: str) -> Iterator[tifffile.TiffFile]:
    with ExitStack() as stack:
        # Only by its path does tifffile find the other files of a set.
        source: Any = stack.enter_context(open_binary(location)) if is_url(location) else location
        tiff = stack.enter_context(tifffile.TiffFile(source))
        if not tiff.pages:
            raise damaged(location, "it has no pages")
        if companion := ome_xml.companion_of(tiff.ome_metadata, location):
            tiff = stack.enter_context(tifffile.TiffFile(source, omexml=companion))
        yield tiff


def _check_complete(tiff: tifffile.TiffFile, location: str) -> None:
    """tifffile stops quietly at a broken link to the next page, which would lose planes."""
    if tiff.is_scanimage or tiff.is_ndpi or tiff.is_lsm:  # Their links overflow by design.
        return
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise damaged(location, f"it breaks off after page {len(tiff.pages)}")


def _check_imagej_count(tiff: tifffile.TiffFile, location: str) -> None:
    count = (tiff.imagej_metadata or {}).get("images", 1)
    if count > len(tiff.pages) and tiff.series[0].size < count * tiff.pages.first.size:
        raise damaged(location, f"it holds fewer than the {count} planes that its header claims")


class _Pages:
    """Turns tifffile's pages into ours, which outlive the open file."""

    def __init__(self, tiff: tifffile.TiffFile, location: str) -> None:
        self.tiff, self.location = tiff, location
        self.files: dict[str, File] = {}
        self.codings: dict[tuple[str, int], Coding] = {}

    def of(self, series: tifffile.TiffPageSeries, count: int) -> Sequence[Page | None]:
        """Return the pages of a series, with `None` for each that was never taken."""
        if series.is_truncated or (count > 1 and not series.is_multifile and series.dataoffset):
            # The pages follow one another, and all but the first may have no header.
            first = self._page(series[0])
            step = series.keyframe.nbytes
            check_page(replace(first, offsets=first.offsets + (count - 1) * step))
            return [replace(first, offsets=first.offsets + index * step) for index in range(count)]
        stored = list(series)[:count]
        taken = sum(page is not None for page in stored)
        is_sparse = series.kind == "mmstack" or (
            taken < count and ome_xml.leaves_planes_out(self.tiff.ome_metadata, self.location)
        )
        if len(stored) < count or not taken or (taken < count and not is_sparse):
            raise ome_xml.missing_planes(self.tiff.ome_metadata, self.location)
        return [None if page is None else self._page(page) for page in stored]

    def _page(self, stored: Any) -> Page:
        key = stored.keyframe
        home = self._file(key)
        if (home.location, key.offset) not in self.codings:
            self.codings[home.location, key.offset] = Coding(home, key)
        page = Page(
            self._file(stored),
            np.array(stored.dataoffsets, np.int64),
            np.array(stored.databytecounts, np.int64),
            self.codings[home.location, key.offset],
            stored.jpegtables or key.jpegtables,
        )
        check_page(page)
        return page

    def _file(self, page: Any) -> File:
        location = self.location if page.parent is self.tiff else page.parent.filehandle.path
        if location not in self.files:
            self.files[location] = File(location)
        return self.files[location]


def _series(stored: tifffile.TiffPageSeries, pages: _Pages) -> Series:
    key = stored.keyframe
    if key.dtype is None or key.dtype.kind not in "buif":
        raise FusionError(
            f"{name_of(pages.location)} holds values of a type that is not supported; "
            "export it with integer or floating-point pixels."
        )
    check_size(stored.shape, key.dtype, pages.location)
    letters = _leading_axes(stored)[0]
    levels = [level for level in stored.levels if _leading_axes(level)[0] == letters]
    pixels = with_levels([_pixels(level, pages) for level in levels])
    samples = [_sample_axis(stored, pixels, place) for place in (0, -1)]
    axes = "".join(_LETTERS.get(axis, "P") for axis in letters) + "{}ZYX{}".format(*samples)
    series = Series(pixels=pixels, axes=axes, name=stored.name, may_be_stack=_is_bare(stored))
    if stored.kind == "shaped" and stored.shape[0] == 1 and stored.axes[:3] in ("QYX", "ZYX"):
        return replace(joined([series], UNNAMED), kept=UNNAMED + "YX")
    return series


def _sample_axis(stored: tifffile.TiffPageSeries, pixels: Pixels, place: int) -> str:
    """Name a page's first or last axis, its samples. They are colours only if the file says so."""
    key, count = stored.keyframe, pixels.shape[-5:][place]
    if count != key.shaped[place]:  # A palette has been applied.
        return "S"
    if stored.kind == "shaped" and count > 1:
        letters = [axis for axis, n in zip(stored.axes, stored.shape, strict=True) if n > 1]
        if (letter := letters[-sum(n > 1 for n in key.shaped) :][place]) in "TCZ":
            return letter
    return "S" if is_colour(stored) and count in (3, 4) and stored.kind != "lsm" else "C"


def _is_bare(stored: tifffile.TiffPageSeries) -> bool:
    """tifffile stores a bare array of 3 or 4 planes as one page of colours."""
    return (
        stored.kind == "shaped"
        and stored.axes == "SYX"
        and "axes" not in stored.keyframe.description
    )


def _leading_axes(stored: tifffile.TiffPageSeries) -> tuple[str, tuple[int, ...]]:
    """Return the letters and lengths of the axes along which a series has its pages."""
    pairs = [pair for pair in zip(stored.axes, stored.shape, strict=True) if pair[1] > 1]
    within = [length for length in stored.keyframe.shaped if length > 1]
    leading = pairs[: len(pairs) - len(within)]
    if [length for _, length in pairs[len(leading) :]] != within:
        leading = [("Q", stored.size // stored.keyframe.size)]
    return "".join(axis for axis, _ in leading), tuple(length for _, length in leading)


def _pixels(stored: tifffile.TiffPageSeries, pages: _Pages) -> Pixels:
    letters, leading = _leading_axes(stored)
    found: Any = pages.of(stored, math.prod(leading))
    taken = np.reshape([page is not None for page in found], leading)
    index = stand_ins(taken, "".join(_LETTERS.get(a, "P") for a in letters), pages.location)
    pixels = TiffPixels([found[number] for number in index.flat], index.shape)
    return as_displayed(pixels, stored, pages.location)


def _as_one_stack(stored: list[Any], pages: _Pages) -> Series | None:
    """Join pages that tifffile keeps apart: appended one by one, or compressed differently."""
    is_flat = all(set(series.axes) <= set("IYXS") for series in stored)
    if len(stored) == 1 or stored[0].kind not in _PLAIN_KINDS or not is_flat:
        return None
    areas = [series.keyframe.imagelength * series.keyframe.imagewidth for series in stored]
    planes = {}
    for series, area in zip(stored, areas, strict=True):
        if area * 4 > max(areas):  # The rest are previews.
            own = _series(series, pages)
            leading = range(own.pixels.ndim - 5)
            for page, pixels in zip(series, members_along(own.pixels, leading), strict=True):
                plane = replace(own, pixels=pixels, axes=own.axes[-5:], may_be_stack=False)
                planes[f"Page {page.index + 1} of {name_of(pages.location)}"] = squeezed(plane)
        else:
            number = series.keyframe.index + 1
            note(f"Left out of {name_of(pages.location)}, as a preview: page {number}.")
    names = natsorted(planes)
    check_alike({name: (planes[name].axes, planes[name].pixels) for name in names})
    return joined([planes[name] for name in names], UNNAMED)

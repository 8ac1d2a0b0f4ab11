"""MRC and its offspring DeltaVision: a header, then uncompressed sections."""

import math
import struct
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import mrc
import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from napari_fusion.core.image import Metadata
from napari_fusion.io.acquisition import acquired
from napari_fusion.io.locations import File, damaged, unsupported
from napari_fusion.io.series import Series
from napari_fusion.io.stages import stage, staged
from napari_fusion.io.units import positive, seconds
from napari_fusion.io.views import RawPlanes

_HEADER_BYTES = 1024
_BYTE_ORDERS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}  # By DeltaVision's mark, at byte 96.
_LATER_TYPE = 100
# The orders of DeltaVision's sections, by their number, with the slowest axis first.
_SEQUENCES = (
    *("PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP"),
    *("ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC", "ZPCT", "ZCPT"),
)
_TIME, _X, _Y, _Z, _EXCITATION = 1, 2, 3, 4, 10  # Among the floats of a section.
_SAME_POINT = 0.1  # Of a field's width.
_IMOD_MARKS = (b"IMOD", b"DOMI")  # At byte 152, before flags whose first says "signed bytes".


def _sections(file: File, extended: int, shape: tuple[int, ...], dtype: np.dtype) -> RawPlanes:
    if dtype.kind == "c":
        raise unsupported(file.location, "complex values")
    return RawPlanes(file, _HEADER_BYTES + extended, (*shape, 1), dtype)


def open_series(location: str) -> list[Series]:
    file = File(location)
    with file.opened() as stream:
        header = stream.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise damaged(location, "it ends within its header")
    return [_deltavision(file, header) if header[96:98] in _BYTE_ORDERS else _mrc(file, header)]


def _mrc(file: File, start: bytes) -> Series:
    # Old writers leave out the marks that the standard of 2014 demands.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(file.location, header_only=True, permissive=True) as stored,
    ):
        header, size = stored.header, stored.voxel_size
    if header.mode in (3, 16, 101):
        raise unsupported(file.location, f"MRC mode {header.mode}")
    dtype = data_dtype_from_header(header)
    if dtype == np.int8 and start[152:156] in _IMOD_MARKS and not (start[156] | start[159]) & 1:
        dtype = np.dtype(np.uint8)
    shape = data_shape_from_header(header)  # A stack of volumes has four axes.
    # The cell is given along the specimen's axes, which need not be those of the storage.
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    names = ["xyz"[number - 1] for number in order] if sorted(order) == [1, 2, 3] else list("zyx")
    steps = {a: (positive(size[name]), "Å") for a, name in zip("ZYX", names, strict=True)}
    return Series(
        pixels=_sections(file, int(header.nsymbt), shape, dtype),
        axes="PZYX"[-len(shape) :] + "S",
        steps=steps,
        origin={a: float(header.origin[name]) for a, name in zip("ZYX", names, strict=True)},
    )


def _deltavision(file: File, start: bytes) -> Series:
    with mrc.DVFile(file.location) as stored:
        header, dtype, lens = stored.hdr, stored.dtype, stored.lens
    # The package knows nothing of panels, and reads the extended header in one byte order only.
    order = _BYTE_ORDERS[start[96:98]]
    panels, date = _later_fields(start, order, header)
    sizes = {"P": panels, "T": max(header.nt, 1), "C": max(header.nc, 1)}
    sizes["Z"] = header.n_sections // math.prod(sizes.values())
    axes = _SEQUENCES[header.img_seq if header.img_seq in range(len(_SEQUENCES)) else 0]
    sizes = {axis: sizes[axis] for axis in axes}
    facts = _section_facts(file, header, order, math.prod(sizes.values()))
    if facts is not None and panels == 1:
        sizes = _with_visited_points(sizes, facts, header.width * header.dx)
    shape = (*sizes.values(), header.height, header.width)
    waves = [getattr(header, f"wave{number + 1}", None) for number in range(sizes["C"])]
    steps = {"Z": header.dz, "Y": header.dy, "X": header.dx}
    series = Series(
        pixels=_sections(file, header.ext_hdr_len, shape, dtype),
        axes="".join(sizes) + "YXS",
        # The header's floats have seven digits.
        steps={axis: (positive(f"{step:.7g}"), "µm") for axis, step in steps.items()},
        channel_names=[f"{wave} nm" if wave else "" for wave in waves],
        metadata=Metadata(acquisition=acquired(lens, emissions=waves, date=date)),
    )
    return series if facts is None else _with_facts(series, _as_ptcz(facts, sizes))


def _later_fields(start: bytes, order: str, header: Any) -> tuple[int, datetime | None]:
    """Return the number of panels and the date, which newer files keep in place of titles."""
    seconds_since_1970, panels = struct.unpack_from(f"{order}d28xi", start, 844)
    if header.img_type != _LATER_TYPE or not 0 <= panels <= header.n_sections:
        return 1, None
    is_dated = 0 < seconds_since_1970 < 2**32
    return panels or 1, datetime.fromtimestamp(seconds_since_1970, UTC) if is_dated else None


def _section_facts(file: File, header: Any, order: str, count: int) -> np.ndarray | None:
    """Return the floats that the extended header holds for each section, if it is the usual one."""
    width = header.n_ints + header.n_floats
    if (
        header.n_ints != 8
        or header.n_floats < 14
        or not 0 < 4 * width * count <= header.ext_hdr_len
    ):
        return None
    rows = np.fromfile(file.location, f"{order}f4", count * width, offset=_HEADER_BYTES)
    return np.nan_to_num(rows.reshape(count, width)[:, header.n_ints :]).astype(float)


def _as_ptcz(facts: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    return facts.reshape(*sizes.values(), -1).transpose(*map(list(sizes).index, "PTCZ"), 4)


def _with_visited_points(sizes: dict[str, int], facts: np.ndarray, width: float) -> dict[str, int]:
    """Older files count each visit to a point as a time. The stage shows how many points recur."""
    places = _as_ptcz(facts, sizes)[0, :, 0, 0, _X : _Y + 1]
    times, near = len(places), _SAME_POINT * width
    if times == 1 or not (np.abs(np.diff(places, axis=0)).max(axis=1) > near).all():
        return sizes
    rounds = (places.reshape(-1, count, 2) for count in range(2, times + 1) if times % count == 0)
    points = next((r.shape[1] for r in rounds if np.abs(r - r[0]).max() <= near), 1)
    sizes = sizes | {"T": times // points, "P": points}
    return {axis: sizes[axis] for axis in "".join(sizes).replace("P", "").replace("T", "TP")}


def _with_facts(series: Series, facts: np.ndarray) -> Series:
    times = facts[0, :, 0, 0, _TIME]
    excitations = acquired(excitations=facts[0, 0, :, 0, _EXCITATION]).excitations
    metadata = replace(
        series.metadata,
        time_step=seconds(np.ptp(times) / max(1, len(times) - 1)),
        acquisition=replace(series.metadata.acquisition, excitations=excitations),
    )
    positions = [stage(own[0, _X], own[0, _Y], own[:, _Z].tolist()) for own in facts[:, 0, 0]]
    return staged(replace(series, metadata=metadata), positions)

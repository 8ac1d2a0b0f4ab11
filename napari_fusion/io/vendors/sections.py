"""MRC and its offspring DeltaVision: a header, then uncompressed sections."""

import math
import warnings
from dataclasses import replace
from typing import Any

import mrc
import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header

from napari_fusion.core.image import Metadata
from napari_fusion.io.acquisition import acquired
from napari_fusion.io.locations import File, damaged, optional, unsupported
from napari_fusion.io.series import Series
from napari_fusion.io.stages import stage, staged
from napari_fusion.io.units import positive, seconds
from napari_fusion.io.views import Planes, read_rows

_HEADER_BYTES = 1024
_DELTAVISION_MARKS = (b"\xa0\xc0", b"\xc0\xa0")  # At byte 96, in either byte order.
_IMOD_MARKS = (b"IMOD", b"DOMI")  # At byte 152, before flags whose first says "signed bytes".


class SectionPixels(Planes):
    def __init__(self, file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__((*shape, 1), dtype, [1] * (len(shape) + 1))
        self.file, self.offset, self.stored_dtype = file, offset, dtype
        if dtype.kind == "c":
            raise unsupported(file.location, "complex values")
        if offset + self.nbytes > file.size:
            raise damaged(file.location, "it ends before the size that its header claims")

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        first = np.ravel_multi_index((*index, 0), self.shape[:-2])
        row_bytes = self.shape[-2] * self.dtype.itemsize
        starts = self.offset + (first + np.arange(rows.start, rows.stop)) * row_bytes
        with self.file.opened() as stream:
            return read_rows(stream, starts, (self.shape[-2], 1), self.stored_dtype, columns)


def open_series(location: str) -> list[Series]:
    file = File(location)
    with file.opened() as stream:
        header = stream.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise damaged(location, "it ends within its header")
    return [_deltavision(file) if header[96:98] in _DELTAVISION_MARKS else _mrc(file, header)]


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
    shape = (int(header.nz), int(header.ny), int(header.nx))
    # The cell is given along the specimen's axes, which need not be those of the storage.
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    names = ["xyz"[number - 1] for number in order] if sorted(order) == [1, 2, 3] else list("zyx")
    steps = {a: (positive(size[name]), "Å") for a, name in zip("ZYX", names, strict=True)}
    return Series(
        pixels=SectionPixels(file, _HEADER_BYTES + int(header.nsymbt), shape, dtype),
        axes="ZYXS",
        steps=steps,
        origin={a: float(header.origin[name]) for a, name in zip("ZYX", names, strict=True)},
    )


def _deltavision(file: File) -> Series:
    with mrc.DVFile(file.location) as stored:
        header, frames, sizes, dtype = stored.hdr, stored.ext_hdr, stored.sizes, stored.dtype
        lens = stored.lens
    waves = [getattr(header, f"wave{number + 1}", None) for number in range(sizes["C"])]
    steps = {"Z": header.dz, "Y": header.dy, "X": header.dx}
    series = Series(
        pixels=SectionPixels(
            file, _HEADER_BYTES + header.ext_hdr_len, tuple(sizes.values()), dtype
        ),
        axes="".join(sizes) + "S",
        # The header's floats have seven digits.
        steps={axis: (positive(f"{step:.7g}"), "µm") for axis, step in steps.items()},
        channel_names=[f"{wave} nm" if wave else "" for wave in waves],
        metadata=Metadata(acquisition=acquired(lens, emissions=waves)),
    )
    if frames is not None and header.n_ints == 8 and header.n_floats >= 14:
        with optional("DeltaVision", file.location):
            series = _with_frames(series, frames, sizes)
    return series


def _with_frames(series: Series, frames: Any, sizes: dict[str, int]) -> Series:
    """Add what the extended header says of each section."""
    axes, lengths = list(sizes)[:3], list(sizes.values())[:3]

    def along(axis: str) -> list[Any]:
        stride = math.prod(lengths[axes.index(axis) + 1 :])
        return [frames.frame(index * stride) for index in range(sizes[axis])]

    times, planes, known = along("T"), along("Z"), series.metadata.acquisition
    span = times[-1].timeStampSeconds - times[0].timeStampSeconds
    excitations = acquired(excitations=[frame.exWavelen for frame in along("C")]).excitations
    metadata = replace(
        series.metadata,
        time_step=seconds(span / max(1, len(times) - 1)),
        acquisition=replace(known, excitations=excitations),
    )
    position = stage(planes[0].stageXCoord, planes[0].stageYCoord, [p.stageZCoord for p in planes])
    return staged(replace(series, metadata=metadata), [position])

"""Windows of uncompressed rows. A memory map would count against the process's memory."""

from typing import IO, Any

import numpy as np

# Reading past this many unwanted bytes costs about as much as one more system call.
_SKIPPED_BYTES = 2**15
_BAND_BYTES = 2**21


def read_rows(
    stream: IO[bytes], starts: np.ndarray, row: tuple[int, int], dtype: np.dtype, columns: slice
) -> np.ndarray:
    """Return `columns` of the rows, each shaped (width, samples), at the offsets `starts`."""
    width, samples = row
    row_bytes = width * samples * dtype.itemsize
    values = np.empty((len(starts), columns.stop - columns.start, samples), dtype)
    skipped = row_bytes - values[0].nbytes
    if skipped > _SKIPPED_BYTES or (np.diff(starts) != row_bytes).any():
        unbuffered = getattr(stream, "raw", stream)
        lead = columns.start * samples * dtype.itemsize
        for line, start in zip(values, starts.tolist(), strict=True):
            _fill(unbuffered, start + lead, line)
    elif not skipped:
        _fill(stream, int(starts[0]), values)
    else:
        height = min(len(values), max(1, _BAND_BYTES // row_bytes))
        band = np.empty((height, *row), dtype)
        for top in range(0, len(values), height):
            part = band[: len(values) - top]
            _fill(stream, int(starts[top]), part)
            values[top : top + height] = part[:, columns]
    return values


def _fill(stream: Any, offset: int, values: np.ndarray) -> None:
    stream.seek(offset)
    if stream.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
        raise EOFError("it ends too early")

"""Single stored blocks of a CZI file. pylibCZIrw returns them only pasted over one another."""

import struct
from typing import IO

import imagecodecs
import numpy as np

_SEGMENT_HEADER = 32
_DIRECTORY_POINTER = 84
_ENTRY = struct.Struct("<2siqii6xi")  # Schema, type, offset, part, compression and dimensions.
_DIMENSION_BYTES = 20
_RAW, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6


def block_offsets(stream: IO[bytes]) -> list[int]:
    """Return where each block of the file's directory starts."""
    stream.seek(_DIRECTORY_POINTER)
    stream.seek(int.from_bytes(stream.read(8), "little") + _SEGMENT_HEADER)
    offsets = []
    for _ in range(int.from_bytes(stream.read(128)[:4], "little")):
        _, _, offset, _, _, dimensions = _ENTRY.unpack(stream.read(_ENTRY.size))
        stream.seek(dimensions * _DIMENSION_BYTES, 1)
        offsets.append(offset)
    return offsets


def read_block(stream: IO[bytes], offset: int, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Return a block as Y, X and grey or RGB samples."""
    stream.seek(offset + _SEGMENT_HEADER)
    text_bytes, _, data_bytes = struct.unpack("<iiq", stream.read(16))
    *_, compression, dimensions = _ENTRY.unpack(stream.read(_ENTRY.size))
    header = max(256, 16 + _ENTRY.size + dimensions * _DIMENSION_BYTES)
    stream.seek(offset + _SEGMENT_HEADER + header + text_bytes)
    data = stream.read(data_bytes)
    if compression in (_JPEG, _JPEG_XR):
        decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
        return decode(data).reshape(shape)
    if compression == _ZSTD:
        data = bytes(imagecodecs.zstd_decode(data))
    elif compression == _ZSTD_WITH_HEADER:
        is_split = data[0] == 3 and data[2] & 1  # All low bytes come before the high ones.
        data = bytes(imagecodecs.zstd_decode(data[data[0] :]))
        data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes() if is_split else data
    elif compression != _RAW:
        raise NotImplementedError(f"compression {compression}")
    return np.frombuffer(data, f"<{dtype}", int(np.prod(shape))).reshape(shape)[..., ::-1]

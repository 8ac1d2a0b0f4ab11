"""A header's values, which may be absent, empty or malformed."""

import struct
import zlib

from pydicom.dataset import Dataset
from pydicom.errors import BytesLengthException, InvalidDicomError
from pydicom.multival import MultiValue

from napari_fusion.io.units import all_finite

DAMAGE = (
    *(InvalidDicomError, BytesLengthException, OSError, EOFError, struct.error, zlib.error),
    *(ValueError, TypeError, AttributeError, LookupError, NotImplementedError, RuntimeError),
)


def numbers(dataset: Dataset, keyword: str | int) -> tuple[float, ...]:
    """Return an attribute's values; none if it is absent, empty or not numeric."""
    try:
        return all_finite(words(dataset, keyword))
    except ValueError:  # pydicom converts a value only when it is asked for.
        return ()


def number(dataset: Dataset, keyword: str | int) -> float | None:
    return next(iter(numbers(dataset, keyword)), None)


def words(dataset: Dataset, keyword: str | int) -> list[str]:
    value = dataset[keyword].value if keyword in dataset else None
    values = value if isinstance(value, list | MultiValue) else [value]
    texts = (item.decode("latin-1") if isinstance(item, bytes) else item for item in values)
    return [str(item).strip("\0 ") for item in texts if item is not None and item != ""]

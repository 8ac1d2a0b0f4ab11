"""The values of a DICOM series, decoded frame by frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder, iter_pixels

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.io.medical.dicom import jpeg
from napari_fusion.io.medical.dicom.frames import read_header
from napari_fusion.io.medical.dicom.values import DAMAGE
from napari_fusion.io.medical.scan import truncated


@dataclass(frozen=True)
class Slice:
    """Where a frame is, and what turns its stored numbers into values."""

    path: Path
    index: int
    slope: float
    intercept: float
    padding: tuple[int, int] | None  # The stored numbers, ends included, that mark no value.
    needs_header: bool  # Whether pydicom cannot decode the frame straight from the file.


class DicomPixels(Pixels):
    """Slices, in C order over the first `outer` axes."""

    def __init__(
        self, slices: Sequence[Slice], shape: Sequence[int], outer: int, dtype: np.dtype
    ) -> None:
        # The header of a file of many frames takes longer to parse than they take to decode.
        together = any(each.index for each in slices)
        chunks = [shape[axis] if together and axis == outer - 1 else 1 for axis in range(outer)]
        super().__init__(shape, dtype, [*chunks, *shape[outer:]])
        self.slices, self.outer = tuple(slices), outer

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(shape_of(box), self.dtype)
        numbers = np.arange(len(self.slices)).reshape(self.shape[: self.outer])[box[: self.outer]]
        frames = [self.slices[number] for number in numbers.flat]
        decoded = (a for _, same in groupby(frames, lambda f: f.path) for a in _decode(list(same)))
        for index, frame, stored in zip(np.ndindex(numbers.shape), frames, decoded, strict=True):
            checkpoint()
            if stored.shape != self.shape[self.outer :]:
                raise truncated(frame.path)
            result[index] = _values(stored[box[self.outer :]], frame)
        return result


class EvenSlices(View):
    """Float slices interpolated along `axis`, at the fractional indices `samples`."""

    def __init__(self, source: Pixels, axis: int, samples: np.ndarray) -> None:
        shape = (*source.shape[:axis], len(samples), *source.shape[axis + 1 :])
        super().__init__(source, shape)
        self.axis, self.samples = axis, samples

    def read(self, box: Box) -> np.ndarray:
        samples = self.samples[box[self.axis]]
        side = slice(int(samples[0]), int(np.ceil(samples[-1])) + 1)
        values = self.source.read((*box[: self.axis], side, *box[self.axis + 1 :]))
        result = np.empty(shape_of(box), self.dtype)
        planes, results = (np.moveaxis(array, self.axis, 0) for array in (values, result))
        for index, sample in enumerate(samples - side.start):
            below, above = planes[int(sample)], planes[int(np.ceil(sample))]
            results[index] = below + float(sample % 1) * (above.astype(np.float32) - below)
        return result


def check_decodable(header: Dataset, path: Path) -> None:
    jpeg.register()
    syntax = header.file_meta.TransferSyntaxUID
    try:
        available = get_decoder(syntax).is_available
    except NotImplementedError:
        available = False
    if not available:
        raise FusionError(
            f"{path} is compressed as {syntax.name}, which no installed decoder reads; "
            "export it uncompressed."
        )


def needs_header(header: Dataset) -> bool:
    syntax = header.file_meta.TransferSyntaxUID
    return (
        not header.preamble
        or _is_implicit(header) != syntax.is_implicit_VR
        or syntax == pydicom.uid.DeflatedExplicitVRLittleEndian
        or has_table(header)
    )


def _is_implicit(header: Dataset) -> bool:
    """Say how the header was really written, whatever its transfer syntax claims."""
    element = header.get_item(max(header.keys()), keep_deferred=True)
    return bool(getattr(element, "is_implicit_VR", header.original_encoding[0]))


def has_table(header: Dataset) -> bool:
    """Say whether the stored numbers are indices into a table of values or colours."""
    palette = header.get("PhotometricInterpretation") == "PALETTE COLOR"
    return palette or bool(header.get("ModalityLUTSequence"))


def _decode(frames: Sequence[Slice]) -> Iterator[np.ndarray]:
    """Yield the stored numbers of some frames of one file."""
    jpeg.register()
    path, indices = frames[0].path, [frame.index for frame in frames]
    try:
        if not frames[0].needs_header:
            yield from iter_pixels(path, indices=indices)
            return
        header = read_header(path)
        for stored in iter_pixels(header, indices=indices):
            if header.PhotometricInterpretation == "PALETTE COLOR":
                yield apply_color_lut(stored, header)[..., :3]
            else:
                yield apply_modality_lut(stored, header) if has_table(header) else stored
    except DAMAGE as error:
        if "all available plugins" in str(error):
            raise FusionError(
                f"No installed decoder reads the compressed pixels of {path}, which may be "
                "damaged; copy it again, or export it uncompressed."
            ) from error
        raise truncated(path) from error


def _values(stored: np.ndarray, frame: Slice) -> np.ndarray:
    scaled = (frame.slope, frame.intercept) != (1, 0)
    values = stored * frame.slope + frame.intercept if scaled else stored
    if frame.padding is None:
        return values
    return np.where((stored >= frame.padding[0]) & (stored <= frame.padding[1]), np.nan, values)

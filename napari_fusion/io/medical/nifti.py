"""Reading NIfTI-1 and NIfTI-2, whose world is RAS and whose X varies fastest."""

import gzip
import math
import zlib
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, transposed
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.io.medical.scan import (
    ACQUISITION_KEY,
    RECIPE_KEY,
    Scan,
    is_singular,
    modality_and_unit,
    scan_image,
    truncated,
)
from napari_fusion.io.medical.voxels import Inflating, StoredVoxels
from napari_fusion.io.record import parse_acquisition

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
COMMENT_CODE = 6

# By the two bit fields of xyzt_units.
_MILLIMETRES = {1: 1e3, 3: 1e-3}
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_RGB_VECTOR_INTENTS = (2003, 2004)
_DAMAGE = (OSError, EOFError, ValueError, zlib.error)


class NiftiPixels(View):
    def __init__(self, proxy: Any, shape: Shape, samples: int) -> None:
        self.path, self.offset = Path(proxy.file_like), int(proxy.offset)
        self.stored = np.dtype(np.uint8) if samples else proxy.dtype
        # The standard has no scaling for colour.
        self.slope = 1.0 if samples else float(proxy.slope)
        self.intercept = 0.0 if samples else float(proxy.inter)
        scaled = (self.slope, self.intercept) != (1, 0)
        self.zipped = self.path.suffix.lower() == ".gz"
        shape = (*shape, samples) if samples else shape
        dtype = np.result_type(self.stored, np.float32) if scaled else self.stored
        stream, plane_axes = Inflating(self.path) if self.zipped else None, 2 + bool(samples)
        voxels = StoredVoxels(self.path, self.offset, shape, self.stored, plane_axes, stream)
        super().__init__(voxels, dtype=dtype)

    def check_length(self) -> None:
        end = self.offset + self.size * self.stored.itemsize
        if not self.zipped:
            complete = self.path.stat().st_size >= end
        else:
            # The trailer has the length, unless the file was cut or packed in several parts.
            with self.path.open("rb") as file:
                file.seek(-4, 2)
                complete = int.from_bytes(file.read(), "little") == end % 2**32
                complete &= end < 1100 * file.tell()  # Deflate packs no tighter.
            if not complete:
                with gzip.open(self.path) as unpacked:
                    complete = unpacked.seek(end) == end
        if not complete:
            raise truncated(self.path)

    def read(self, box: Box) -> np.ndarray:
        values = self.source.read(box).astype(self.dtype, copy=False)
        if (self.slope, self.intercept) != (1, 0):
            values *= self.slope
            values += self.intercept
        return values


def read_scan(path: Path) -> Image:
    try:
        with nibabel.imageglobals.LoggingOutputSuppressor(), np.errstate(all="ignore"):
            volume: Any = nibabel.load(path)
        if not isinstance(volume, nibabel.Nifti1Pair):
            raise FusionError(
                f"{path} is not NIfTI, and may not say which side is the patient's left; "
                "convert it to NIfTI."
            )
        header = volume.header
        lps, space = _geometry(header)
        is_picture = header["dim"][0] == 2 and not lps[2, [0, 1, 3]].any()
        axes, pixels = _pixels(volume, path, is_picture)
    except (ImageFileError, HeaderDataError, OverflowError, *_DAMAGE) as error:
        raise truncated(path) from error
    seconds = _SECONDS.get(int(header["xyzt_units"]) & 56, 0) * float(header["pixdim"][4])
    recipe = _comment(header, RECIPE_KEY)
    modality, unit = (None, None) if recipe else modality_and_unit(path)
    image = scan_image(
        pixels,
        axes,
        lps,
        path,
        scan=Scan(modality=modality, nifti_space=space),
        value_unit=unit,
        time_step=seconds if "T" in axes and seconds > 0 else None,
        recipe=recipe,
        acquisition=parse_acquisition(_comment(header, ACQUISITION_KEY)),
    )
    if header["intent_code"] in _RGB_VECTOR_INTENTS and image.sizes.get("C") in (3, 4):
        image = derived(image, axes=axes.replace("C", "S"))
    return transposed(image)


def _pixels(volume: Any, path: Path, is_picture: bool) -> tuple[str, Pixels]:
    stored, lengths = volume.dataobj.dtype, (*volume.shape, 1, 1, 1, 1)
    if (stored.kind not in "iuf" and not stored.names) or math.prod(lengths[5:]) > 1:
        raise FusionError(
            f"{path} holds complex numbers or more than five axes; save one real volume from it."
        )
    if min(lengths) < 1:
        raise truncated(path)
    sizes = {
        axis: length
        for axis, length in zip("CTZYX", lengths[4::-1], strict=True)
        if length > 1 or axis in ("YX" if is_picture else "ZYX")
    }
    samples = len(stored.names or ())
    pixels = NiftiPixels(volume.dataobj, tuple(sizes.values()), samples)
    pixels.check_length()
    return "".join(sizes) + "S" * bool(samples), pixels


def _geometry(header: Any) -> tuple[np.ndarray, int]:
    """Return the affine to LPS and its code: the sform's if it has one, else the qform's."""
    sform, sform_code = header.get_sform(coded=True)
    try:
        qform, qform_code = header.get_qform(coded=True)
    except (HeaderDataError, ValueError):
        if not sform_code:
            raise
        qform_code = 0
    if sform_code and qform_code and not is_singular(sform) and not is_singular(qform):
        mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        if mirrored or (sform_code == qform_code and not np.allclose(sform, qform, atol=0.05)):
            how = "on which side is the patient's left" if mirrored else "on where the voxels lie"
            progress.warn(f"A NIfTI file's sform and qform disagree {how}; the sform is used.")
    if sform_code or qform_code:
        lps = RAS_TO_LPS @ (sform if sform_code else qform)
    else:
        progress.warn(
            "A NIfTI file has neither an sform nor a qform, so its axes are taken to run to the "
            "patient's left, back and head; check that it is not mirrored."
        )
        lps = np.diag([*header["pixdim"][1:4], 1.0])
    lps[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
    return lps, int(sform_code or qform_code or 1)


def _comment(header: Any, key: str) -> str | None:
    mark = f"{key}\n".encode()
    for extension in header.extensions:
        if extension.get_code() == COMMENT_CODE and extension.content.startswith(mark):
            return extension.content[len(mark) :].rstrip(b"\0").decode(errors="replace")
    return None

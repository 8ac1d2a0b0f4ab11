"""Writing NIfTI, with the same geometry in the sform and the qform."""

import io
from collections.abc import Sequence
from typing import Any

import nibabel
import numpy as np

from napari_fusion.core.image import Image, transposed
from napari_fusion.io.medical.nifti import COMMENT_CODE, RAS_TO_LPS
from napari_fusion.io.medical.scan import is_sheared, patient_affine
from napari_fusion.io.record import software
from napari_fusion.saving.volumes import (
    EightBit,
    VolumeWriter,
    comments_of,
    notice_for,
    outer_axes,
    stored_type,
)

_NIFTI1_SIDE = 2**15 - 1


class NiftiWriter(VolumeWriter):
    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(image, location, memory, most_outer_axes=2)

    def encode(self, levels: Sequence[Image]) -> None:
        image = transposed(levels[0], "NPCTZYXS")
        pixels = EightBit(image) if "S" in image.axes else image.pixels
        dtype = stored_type(pixels.dtype)
        header = _header(image, dtype)
        with self.output() as file:
            if self.name.lower().endswith(".gz"):
                self.spool_zipped(image, pixels, dtype, file, header)
            else:
                file.write(header)
                self.spool(image, pixels, dtype, file)


def _header(image: Image, dtype: np.dtype) -> bytes:
    outer = outer_axes(image)
    shape = [image.sizes.get(axis, 1) for axis in reversed(outer + "ZYX")]
    if not outer and "Z" not in image.axes:
        shape.pop()
    kind = nibabel.Nifti1Header if max(shape) <= _NIFTI1_SIDE else nibabel.Nifti2Header
    header: Any = kind(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype("RGB" if "S" in image.axes else dtype)
    header.set_slope_inter(1, 0)
    ras = RAS_TO_LPS @ patient_affine(image)
    code = image.metadata.scan.nifti_space if image.metadata.scan else 1
    header.set_qform(ras, 0 if is_sheared(ras) else code)  # A quaternion cannot shear.
    header.set_sform(ras, code)
    seconds = image.metadata.time_step if outer.endswith("T") else None
    header["pixdim"][4] = seconds or 1
    header.set_xyzt_units("mm", "sec" if seconds else None)
    if image.metadata.value_range and "S" not in image.axes:
        header["cal_min"], header["cal_max"] = image.metadata.value_range
    header["descrip"] = notice_for(image).replace("napari-fusion", software())
    for key, text in comments_of(image).items():
        content = f"{key}\n{text}".encode()
        header.extensions.append(nibabel.nifti1.Nifti1Extension(COMMENT_CODE, content))
    stream = io.BytesIO()
    header.write_to(stream)
    return stream.getvalue().ljust(header.get_data_offset(), b"\0")

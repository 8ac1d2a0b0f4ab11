"""What tells apart the images of one place: b-value, direction, echo, and part of the signal."""

import struct
from collections.abc import Callable, Hashable
from contextlib import suppress

from pydicom.dataset import Dataset

from napari_fusion.io.medical.dicom.values import DAMAGE, numbers, words

Contrast = dict[str, Hashable]  # By what a message calls them.
Holder = Callable[[str, str], Dataset]  # From an enhanced header's group and a keyword.

# Before the standard had a place for them, each maker chose its own. These are dcm2niix's.
_B_VALUES = {"SIEMENS": 0x0019100C, "PHILIPS": 0x20011003, "GE": 0x00431039}
_DIRECTIONS = {
    "SIEMENS": (0x0019100E,),
    "PHILIPS": (0x200510B0, 0x200510B1, 0x200510B2),
    "GE": (0x001910BB, 0x001910BC, 0x001910BD),
}
_PACKED = {0x0019100E: "<d", 0x20011003: "<f"} | dict.fromkeys(_DIRECTIONS["PHILIPS"], "<f")
_GE_COMPONENT = 0x0043102F


def contrast_of(header: Dataset, holder: Holder) -> Contrast:
    """Return how a frame was weighted. `holder` finds the dataset with one of its attributes."""

    def stated(group: str, keyword: str) -> tuple[float, ...]:
        return numbers(holder(group, keyword), keyword)

    if header.get("Modality") == "CT":
        return {"kernels": tuple(words(header, "ConvolutionKernel"))}
    if header.get("Modality") != "MR":
        return {}
    name = str(header.get("Manufacturer")).upper()
    maker = next((maker for maker in _B_VALUES if name.startswith(maker)), "")
    b_value = stated("MRDiffusionSequence", "DiffusionBValue") or _private(
        header, _B_VALUES.get(maker)
    )
    gradients = holder("MRDiffusionSequence", "DiffusionGradientDirectionSequence")
    gradient = (gradients.get("DiffusionGradientDirectionSequence") or [header])[0]
    direction = numbers(gradient, "DiffusionGradientOrientation") or [
        value for tag in _DIRECTIONS.get(maker, ()) for value in _private(header, tag)
    ]
    kind = holder("MRImageFrameTypeSequence", "ComplexImageComponent")
    component = (*words(kind, "ComplexImageComponent"), *words(header, "ImageType")[2:])
    return {
        "b-values": tuple(round(value) for value in b_value[:1]),
        "directions": tuple(round(value, 2) for value in direction),
        "echoes": stated("MREchoSequence", "EffectiveEchoTime") or numbers(header, "EchoTime"),
        "inversion times": numbers(header, "InversionTime"),
        "flip angles": stated("MRTimingAndRelatedParametersSequence", "FlipAngle"),
        "image types": component + _private(header, _GE_COMPONENT if maker == "GE" else None),
    }


def _private(header: Dataset, tag: int | None) -> tuple[float, ...]:
    """Return a private attribute's numbers. An implicit header may leave them as bytes."""
    if tag is None or tag not in header:
        return ()
    with suppress(*DAMAGE):
        value = header[tag].value
        if not isinstance(value, bytes):
            return numbers(header, tag)
        if tag in _PACKED:
            values = [number for (number,) in struct.iter_unpack(_PACKED[tag], value)]
        else:
            values = [float(word) for word in value.strip(b"\0 ").split(b"\\")]
        return tuple(values) if all(abs(number) < 1e30 for number in values) else ()
    return ()

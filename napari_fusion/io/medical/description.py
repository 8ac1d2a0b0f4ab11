"""A scan's geometry in words, without anything that identifies the patient."""

import math

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.io.medical.scan import is_sheared, patient_affine, shear_degrees


def describe(image: Image) -> dict[str, str]:
    """Return labelled facts about a scan, and none about any other image."""
    scan = image.metadata.scan
    if scan is None:
        return {}
    affine = patient_affine(image)
    steps = affine[:3, :3]
    spacing = np.linalg.norm(steps, axis=0)
    directions = steps / spacing
    nearest = np.abs(directions).argmax(axis=0)
    cosines = directions[nearest, range(3)]
    letters = [("LPS" if c > 0 else "RAI")[axis] for axis, c in zip(nearest, cosines, strict=True)]
    lengths = [image.sizes.get(axis, 1) for axis in "XYZ"]
    obliquity = math.degrees(math.acos(min(np.abs(cosines).min(), 1)))
    facts = {
        "Modality": scan.modality,
        "Value unit": image.metadata.value_unit,
        "Orientation": f"{''.join(letters)} (where X, Y and Z point)",
        "Oblique by": f"{obliquity:.1f}°" if obliquity >= 0.05 else None,
        "Gantry tilt": f"{shear_degrees(affine):.1f}°" if is_sheared(affine) else None,
        "Field of view": f"{_numbers(spacing * lengths, ' × ', 1)} mm (X, Y, Z)",
        "First voxel": f"{_numbers(affine[:3, 3], ', ', 2)} mm (LPS)",
        "Directions": "; ".join(
            f"{axis} {_numbers(direction, ', ', 4)}"
            for axis, direction in zip("XYZ", directions.T, strict=True)
        ),
        "Remarks": "; ".join(scan.remarks),
    }
    return {label: text for label, text in facts.items() if text}


def _numbers(values: np.ndarray, between: str, digits: int) -> str:
    return between.join(f"{round(float(value), digits) + 0.0:g}" for value in values)

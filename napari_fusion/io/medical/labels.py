"""Structures that someone has marked on a scan, as an image of their numbers, with their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.image import Image, Metadata
from napari_fusion.io.medical.scan import Scan


class LabelImage(Image):
    """An `Image` whose voxels hold the number of their structure, or 0.

    Attributes
    ----------
    names
        The structures' names, by number.
    overlapping
        A whole mask of each structure that smaller ones partly hide, by number.
    """

    names: Mapping[int, str]
    overlapping: Mapping[int, Image]

    @classmethod
    def of(
        cls, image: Image, names: Mapping[int, str], overlapping: Mapping[int, Image] | None = None
    ) -> "LabelImage":
        labels = cls(
            image.pixels,
            image.axes,
            affine=image.affine,
            units=image.units,
            metadata=image.metadata,
        )
        labels.names, labels.overlapping = names, overlapping or {}
        return labels


@dataclass(frozen=True, eq=False)
class Structure:
    """A structure's voxels, within a box of the grid."""

    number: int
    box: Box
    inside: np.ndarray


def painted(
    structures: Sequence[Structure],
    names: Mapping[int, str],
    shape: Shape,
    affine: np.ndarray,
    frame: str | None,
) -> LabelImage:
    """Paint small structures over large ones, so that a body's outline hides no tumour."""
    values = np.zeros(shape, np.min_scalar_type(max(names, default=1)))
    for structure in sorted(structures, key=lambda s: -np.count_nonzero(s.inside)):
        values[structure.box][structure.inside] = structure.number
    metadata, hidden = Metadata(scan=Scan(frame_of_reference=frame)), {}
    for structure in structures:
        if (values[structure.box][structure.inside] != structure.number).any():
            own = affine.copy()
            own[:, -1] = affine @ [*(side.start for side in structure.box), 1]
            mask = structure.inside.view(np.uint8)
            hidden[structure.number] = Image(mask, "ZYX", affine=own, units="mm", metadata=metadata)
    if hidden:
        progress.note("Some structures overlap; the smaller ones are on top")
    image = Image(values, "ZYX", affine=affine, units="mm", metadata=metadata)
    return LabelImage.of(image, names, hidden)

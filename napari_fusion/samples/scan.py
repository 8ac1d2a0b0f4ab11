"""The mosaic: a butterfly's wing, scanned as overlapping focus stacks by an imperfect stage."""

import numpy as np

from napari_fusion.core.image import Image, Metadata, Position
from napari_fusion.samples.drawing import grid, photograph
from napari_fusion.samples.wing import AFFINE, focus_stack

GRID, FIELD, PLANES = (3, 4), (256, 288), 10
_OVERLAP, _STAGE_ERROR = 48, 6  # In pixels.
_FALLOFF, _GAIN_ERROR = 0.35, 0.06


def mosaic() -> Image:
    """Return 3 × 4 RGB stacks along P, with stage positions, dark corners and uneven gains."""
    random = np.random.default_rng(0)
    nominal = np.indices(GRID).reshape(2, -1).T * (np.array(FIELD) - _OVERLAP)
    corners = nominal + random.integers(0, 2 * _STAGE_ERROR + 1, nominal.shape)
    scene = np.asarray(focus_stack(tuple((corners.max(axis=0) + FIELD).tolist()), PLANES))
    y, x = grid(FIELD)
    light = (1 - 2 * _FALLOFF * ((y - 0.5) ** 2 + (x - 0.5) ** 2))[..., np.newaxis] / 255
    fields = np.empty((len(corners), PLANES, *FIELD, 3), np.uint8)
    for index, (top, left) in enumerate(corners):
        seen = scene[:, top : top + FIELD[0], left : left + FIELD[1]]
        gain = 1 - random.uniform(0, 2 * _GAIN_ERROR)
        fields[index] = photograph(seen * light * gain, noise=0.8, seed=index)
    stages = (nominal * np.diag(AFFINE)[1:3]).tolist()
    positions = tuple(Position(origin=(0.0, down, across)) for down, across in stages)
    metadata = Metadata(name="wing scan", positions=positions)
    return Image(fields, "PZYXS", affine=AFFINE, units="µm", metadata=metadata)

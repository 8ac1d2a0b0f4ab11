"""A head of ellipsoids, as a CT and an MRI scanner would see it."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_fusion.core.image import Image, Metadata
from napari_fusion.io.medical.scan import HOUNSFIELD, Scan
from napari_fusion.samples.drawing import edge


class _Tissue(NamedTuple):
    hounsfield: float
    signal: float  # In a T2-weighted MRI.


_AIR = _Tissue(-1000, 0)
_SCALP = _Tissue(-40, 520)
_BONE = _Tissue(1250, 30)
_FLUID = _Tissue(8, 950)
_GREY = _Tissue(38, 500)
_WHITE = _Tissue(28, 330)
_TUMOUR = _Tissue(36, 780)

# A tissue, its centre and its radii as (up, back, left) in millimetres; later ones lie on top.
_HEAD = (
    (_SCALP, (-32, -90, 0), (22, 14, 11)),  # The nose.
    (_SCALP, (0, 0, 0), (80, 94, 76)),
    (_BONE, (0, 0, 0), (75, 89, 71)),
    (_FLUID, (6, 2, 0), (62, 79, 64)),
)
_BRAIN = (6, 2, 0), (59, 76, 61)
_DETAILS = (
    (_FLUID, (12, -2, 10), (11, 30, 6)),  # The ventricles.
    (_FLUID, (12, -2, -10), (10, 27, 5)),
    (_TUMOUR, (8, 30, 32), (12, 13, 11)),  # On the left, and seen only by the MRI.
    (_Tissue(900, 300), (4, 32, -14), (4, 4, 4)),  # A calcification, seen only by the CT.
    (_FLUID, (-30, -66, 29), (11, 11, 11)),  # The eyes.
    (_FLUID, (-30, -66, -29), (11, 11, 11)),
    (_AIR, (-42, -58, 0), (9, 12, 10)),  # A sinus.
)


def head_phantom() -> list[Image]:
    """Return a CT, and an MRI of the same head on a coarser grid that is tilted by 10°."""
    random = np.random.default_rng(0)
    ct_affine = _centred((87, 144, 116), (2.0, 1.5, 1.5), 0)
    hounsfield = _scan((87, 144, 116), ct_affine)[..., 0]
    hounsfield += random.normal(0, 6, hounsfield.shape)
    mri_affine = _centred((57, 136, 108), (3.0, 1.6, 1.6), 10)
    signal = _scan((57, 136, 108), mri_affine)[..., 1]
    signal = np.hypot(
        signal + random.normal(0, 10, signal.shape), random.normal(0, 10, signal.shape)
    )
    ct = Metadata(name="CT", scan=Scan(modality="CT"), value_unit=HOUNSFIELD)
    mri = Metadata(name="MRI", scan=Scan(modality="MR"))
    return [
        Image(hounsfield.round().astype(np.int16), affine=ct_affine, units="mm", metadata=ct),
        Image(signal.round().astype(np.uint16), affine=mri_affine, units="mm", metadata=mri),
    ]


def _centred(shape: tuple[int, ...], spacing: tuple[float, ...], degrees: float) -> np.ndarray:
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    affine = np.eye(4)
    affine[:3, :3] = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]) * spacing
    affine[:3, 3] = affine[:3, :3] @ (1 - np.array(shape)) / 2
    return affine


def _scan(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Return each voxel's tissue, along a last axis."""
    indices = np.ogrid[tuple(slice(length) for length in shape)]
    world: list[Any] = [
        np.float32(row[3])
        + sum(np.float32(s) * i.astype("f4") for s, i in zip(row, indices, strict=False) if s)
        for row in affine[:3]
    ]
    voxels = np.empty((2, *shape), np.float32)
    voxels.T[...] = _AIR

    def paint(tissue: _Tissue, depth: np.ndarray) -> None:
        cover = edge(depth, 2)  # Edges are as soft as a voxel is wide.
        for values, value in zip(voxels, tissue, strict=True):
            values += cover * (value - values)

    for tissue, centre, radii in _HEAD:
        paint(tissue, _depth(world, centre, radii))
    up, back, left = world
    depth = _depth(world, *_BRAIN)
    folds = np.sin(back / 3.4 + np.sin(left / 7)) + np.sin(left / 3.1 + 1) + np.sin(up / 3.7)
    paint(_GREY, np.minimum(depth, np.maximum(depth - 9, 3 * np.abs(folds) - 0.5)))
    paint(_WHITE, depth - 13 + 3 * np.abs(folds))
    paint(_FLUID, np.minimum(depth, np.minimum(1 - np.abs(left), 22 - depth)))  # The fissure.
    for tissue, centre, radii in _DETAILS:
        paint(tissue, _depth(world, centre, radii))
    return np.moveaxis(voxels, 0, -1)


def _depth(world: list[np.ndarray], centre: tuple[int, ...], radii: tuple[int, ...]) -> np.ndarray:
    """Return roughly how far inside an ellipsoid each point is."""
    squares = sum(((w - c) / r) ** 2 for w, c, r in zip(world, centre, radii, strict=True))
    return (1 - np.sqrt(squares)) * min(radii)

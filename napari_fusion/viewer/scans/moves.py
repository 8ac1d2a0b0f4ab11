"""Scans that the user has moved by hand: how far, and transforms that include it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.registered import CommonGrid
from napari_fusion.api.variants import altered
from napari_fusion.core.image import Image, derived
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import Grid, apply
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.prepare.scans.overlay import overlay_index
from napari_fusion.viewer.geometry import matrix_of, natural_frame
from napari_fusion.viewer.layers import ORIGIN, image_layers, origin_of
from napari_fusion.viewer.request import Run


def reference_of(images: Sequence[Image], overlay: str) -> int:
    """Return the index of the scan that the others are registered to."""
    return int(overlay_index(images, overlay) == 0)


def is_still(move: np.ndarray) -> bool:
    return np.allclose(move, np.eye(len(move)), atol=1e-7)


def place_of(layer: Layer) -> np.ndarray:
    """Return the matrix from a volume layer's last three indices to the world."""
    parts = {name: getattr(layer, name) for name in ("scale", "translate", "rotate", "shear")}
    return matrix_of({**parts, "affine": layer.affine.affine_matrix})[-4:, -4:]


def hand_move(layer: Layer) -> np.ndarray:
    """Return the matrix from the world of a scan's file to where its layer is shown."""
    origin = origin_of(layer)
    return np.eye(4) if origin is None else place_of(layer) @ np.linalg.inv(origin.matrix[-4:, -4:])


def moved(image: Image, move: np.ndarray) -> Image:
    return image if is_still(move) else derived(image, affine=move @ image.affine)


def move_layer(layer: Layer, move: np.ndarray) -> bool:
    """Move a layer further, and say whether that was any move at all."""
    if is_still(move):
        return False
    whole = np.eye(layer.ndim + 1)
    whole[-4:, -4:] = move
    with warnings.catch_warnings():  # A layer that this turns is resampled straight away.
        warnings.filterwarnings("ignore", "Non-orthogonal slicing")
        layer.affine = whole @ layer.affine.affine_matrix
    return True


def is_slanted(layer: Layer) -> bool:
    """Whether a layer has been turned, so that napari would draw some plane of it wrongly."""
    return bool((np.abs(place_of(layer)[:3, :3]) * (1 - np.eye(3)) > 1e-9).any())


def straightening(layer: Layer) -> Callable[[], Callable[[], None]]:
    """Return a worker's task that resamples a turned scan for the screen, and returns its step."""
    origin, move = layer.metadata[ORIGIN], hand_move(layer)

    def resample() -> Callable[[], None]:
        image = moved(origin.image, move)
        made = image_layers([image], layer.name, "source", natural_frame(image))
        data, state, _ = next(x for x in made if x[1]["metadata"][ORIGIN].picks == origin.picks)
        if (held := state["metadata"][ORIGIN].held) is not None:
            held.hold()
        return partial(show, data, state)

    def show(data: Any, state: dict[str, Any]) -> None:
        if np.allclose(hand_move(layer), move) and layer.data is origin.data:
            # The layer still counts as the file's voxels, moved by as much.
            matrix = matrix_of(state)
            matrix[-4:, -4:] = np.linalg.solve(move, matrix[-4:, -4:])
            origin.data, origin.matrix, origin.held = data, matrix, state["metadata"][ORIGIN].held
            refill(layer, data, state)

    return resample


def refill(layer: Layer, data: Any, state: dict[str, Any]) -> None:
    visible, layer.visible = layer.visible, False  # So that it is sliced only when complete.
    layer.data = data
    layer.rotate, layer.shear = np.eye(layer.ndim), np.eye(layer.ndim)
    layer.scale, layer.translate, layer.affine = state["scale"], state["translate"], state["affine"]
    layer.visible = visible


def with_hand_moves(run: Run) -> Fusion:
    """Return the fusion with transforms between the scans' files, as ITK and a replay take them."""
    moves = _moves_in(run)
    if all(map(is_still, moves)):
        return run.fusion
    reference = reference_of(run.request.choice.images, run.request.recipe.volumes.overlay)
    others = (t for i, t in enumerate(_to_files(run, moves)) if i != reference)
    movements = tuple(_from_world_of(moves[reference], transform) for transform in others)
    return _with_details(run, transforms=Movements(movements, reference=reference))


def from_files(run: Run) -> Fusion:
    """Return the fusion with its scans where their files put them, and transforms to suit."""
    moves, originals = _moves_in(run), []
    scans = CommonGrid(run.fusion).originals
    for layer, image, move in zip(run.request.choice.layers, scans, moves, strict=True):
        origin = origin_of(layer)
        # A series' label is no name for a file, and its description may name the patient.
        name = (modality_of(image) or "scan") if origin and origin.series else image.metadata.name
        originals.append(derived(moved(image, np.linalg.inv(move)), name=name))
    # None is the reference here, since that too may have been moved.
    transforms = Movements(tuple(_to_files(run, moves)), reference=len(moves))
    return _with_details(run, originals=tuple(originals), transforms=transforms)


def _moves_in(run: Run) -> list[np.ndarray]:
    """Return the hand moves as they were when a list of scans was fused."""
    choice, moves = run.request.choice, []
    if "originals" not in run.fusion.sources.details or len(choice.images) != len(choice.layers):
        return []
    for layer, image in zip(choice.layers, choice.images, strict=True):
        origin = origin_of(layer)
        filed = origin.image if origin and origin.image.space == image.space else image
        moves.append(image.affine @ np.linalg.inv(filed.affine))
    return moves if len(moves) > 1 or choice.images[0].metadata.scan else []


def _to_files(run: Run, moves: list[np.ndarray]) -> list[Transform]:
    found = map(CommonGrid(run.fusion).transform, range(len(moves)))
    pairs = zip(found, moves, strict=True)
    return [replace(t, matrix=np.linalg.solve(move, t.matrix)) for t, move in pairs]


def _from_world_of(move: np.ndarray, transform: Transform) -> Transform:
    """Return the transform that takes points as they were before `move`."""
    back, bend = np.linalg.inv(move), transform.bend
    if bend is not None:
        shifts = np.tensordot(back[:-1, :-1], bend.shifts, 1).astype(bend.shifts.dtype)
        bend = Bend(shifts, Grid(bend.grid.shape, back @ bend.grid.affine))
    return Transform(transform.matrix @ move, apply(back, transform.centre), bend)


def _with_details(run: Run, **details: Any) -> Fusion:
    return altered(run.fusion, details={**run.fusion.sources.details, **details})

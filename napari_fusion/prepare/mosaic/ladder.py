"""Putting the planes of fields that start at different heights on one ladder."""

from dataclasses import dataclass

import numpy as np

from napari_fusion.core.image import Image, Position
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.mosaic.fields import FieldMap, positions_of

_SAME_STEP = 0.1


@dataclass(frozen=True, eq=False)
class Ladder:
    """The planes of the mosaics, and which plane of each field stands on them."""

    planes: np.ndarray  # (fields, rungs); -1 where a field has none.
    heights: np.ndarray | None  # (mosaics, rungs).
    offsets: np.ndarray  # By how much each field's planes lie above their rungs.

    @property
    def has_gaps(self) -> bool:
        return bool((self.planes < 0).any())


def ladder_for(sources: Sources, fields: FieldMap) -> Ladder:
    """Give each plane the nearest rung. It is never mixed with the next, which would blur it."""
    stack, count, total = sources.stack, len(sources.images), len(fields.places)
    if stack is None:
        return Ladder(np.tile(np.arange(count), (total, 1)), None, np.zeros(total))
    steps = np.array(sources.places or range(count))
    own = [_heights(stack, position, steps) for position in positions_of(stack)]
    pairs, found = fields.pairs(), []
    for group, members in enumerate(fields.members()):
        inside = pairs[fields.groups[pairs[:, 0]] == group]
        shared = [
            max(own[a].min(), own[b].min()) <= min(own[a].max(), own[b].max()) for a, b in inside
        ]
        # Fields that share no pixels, or no heights, need not agree on what a plane is.
        found.append(_rungs([own[i] for i in members], 2 * sum(shared) > len(shared)))
    length = max(len(rungs) for rungs, _ in found)
    planes, offsets = np.full((total, length), -1), np.zeros(total)
    heights = np.empty((len(found), length))
    for group, (members, (rungs, chosen)) in enumerate(zip(fields.members(), found, strict=True)):
        heights[group] = _extended(rungs, 0, length - len(rungs), _step(rungs))
        planes[members, : len(rungs)] = chosen
        for index, row in zip(members, chosen, strict=True):
            offsets[index] = np.median(own[index][row[row >= 0]] - rungs[row >= 0])
    return Ladder(planes, heights, offsets)


def _heights(stack: Image, position: Position, steps: np.ndarray) -> np.ndarray:
    """Return a field's heights: as recorded, or else `steps` z-steps from where it starts."""
    count, start = stack.sizes["Z"], position.origin[0]
    taken = min(position.planes or count, count)
    for recorded, is_own in ((position.z_positions, True), (stack.metadata.z_positions, False)):
        heights = np.array(recorded or (), float)[:taken]
        # A stage that did not do the focusing records one height for all planes.
        if len(heights) == taken and np.isfinite(heights).all() and np.ptp(heights) > 0:
            return heights if is_own or start is None else heights + start - stack.affine[0, -1]
    step = np.copysign(stack.spacing[0] or 1, stack.affine[0, 0])
    return (stack.affine[0, -1] if start is None else start) + step * steps[:taken]


def _step(heights: np.ndarray) -> float:
    return float(np.median(np.diff(heights)) or 1) if len(heights) > 1 else 1.0


def _extended(rungs: np.ndarray, before: int, after: int, step: float) -> np.ndarray:
    below, above = np.arange(-before, 0) * step, np.arange(1, after + 1) * step
    return np.concatenate([rungs[0] + below, rungs, rungs[-1] + above])


def _rungs(own: list[np.ndarray], by_height: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return one mosaic's heights, and each field's plane at each."""
    most = max(map(len, own))
    deepest = sorted((heights for heights in own if len(heights) == most), key=lambda h: h[0])
    model = deepest[len(deepest) // 2]
    step = _step(model)
    spots = [_spots(h, model, step) if by_height else np.arange(len(h)) for h in own]
    low, high = min(s.min() for s in spots), max(s.max() for s in spots)
    rungs = _extended(model, -low, high + 1 - most, step)
    planes = np.full((len(own), len(rungs)), -1)
    for row, spot in zip(planes, spots, strict=True):
        span = np.arange(spot.min(), spot.max() + 1)
        row[span - low] = np.abs(span[:, None] - spot).argmin(axis=1)
    return rungs, planes


def _spots(heights: np.ndarray, model: np.ndarray, step: float) -> np.ndarray:
    """Return the rung of each plane, counted from the model's first."""
    count, own = len(heights), _step(heights)
    if abs(own / step - 1) < _SAME_STEP:  # One shift for all, so that jitter skips no rung.
        return np.arange(count) + round(float(np.median(heights - model[:count])) / step)
    return np.rint((heights - model[0]) / step).astype(int)

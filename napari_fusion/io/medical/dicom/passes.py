"""Separating the passes of one series that cover the same part of the patient."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from pydicom.valuerep import TM

from napari_fusion.io.medical.dicom.frames import Frame
from napari_fusion.io.medical.dicom.stacking import SAME_POSITION

_PAUSE = 4.0  # Seconds without a slice, after which another pass may begin.
_TOUCHING = 1.5  # Slices up to this many thicknesses apart make a volume by themselves.

Heights = Callable[[Sequence[Frame]], np.ndarray]


def passes_of(frames: list[Frame]) -> list[list[Frame]]:
    """Return the frames as one list, or as one for each pass if they would be interleaved.

    Passes over the very same positions stay together, and become time points.
    """
    first = frames[0]
    if first.position is None or first.orientation is None or len(frames) < 4:
        return [frames]
    normal = np.cross(*first.orientation)

    def heights(some: Sequence[Frame]) -> np.ndarray:
        return np.sort(np.array([frame.position for frame in some]) @ normal)

    everywhere = heights(frames)
    starts = np.flatnonzero(np.diff(everywhere, prepend=-np.inf) > SAME_POSITION)
    repeats = np.diff(starts, append=len(frames))
    if repeats.min() == repeats.max() > 1:
        return [frames]
    for groups, are_alike in _groupings(frames):
        passes = _chained(groups, heights) if are_alike else groups
        if len(passes) < 2 or min(map(len, passes)) < 2:
            continue
        levels = [_distinct(heights(each)) for each in passes]
        if not _overlap(levels) or _coincide(levels):
            continue
        # MRI often takes the odd slices first and the even ones later: only both are a volume.
        is_ct = first.header.get("Modality") == "CT"
        if not are_alike or is_ct or all(map(_is_gapless, passes, levels)):
            return [inner for each in passes for inner in passes_of(each)]
    return [frames]


def _groupings(frames: list[Frame]) -> Iterator[tuple[list[list[Frame]], bool]]:
    """Yield ways to group the frames, and whether two such groups can be parts of one volume."""
    for name in ("b-values", "echoes", "kernels"):
        yield _grouped(frames, [frame.contrast.get(name) for frame in frames]), False
    yield _grouped(frames, [frame.thickness for frame in frames]), True
    for kind in range(len(frames[0].acquisition)):
        keys = [frame.acquisition[kind] for frame in frames]
        order = np.argsort(keys, kind="stable")
        yield _grouped([frames[i] for i in order], [keys[i] for i in order]), True
    seconds = np.array([_seconds(frame) for frame in frames])
    order = np.argsort(seconds)
    pauses = np.cumsum(np.diff(seconds[order], prepend=seconds.min()) > _PAUSE)
    yield _grouped([frames[i] for i in order], pauses.tolist()), True


def _grouped(frames: Sequence[Frame], keys: Sequence[Hashable]) -> list[list[Frame]]:
    groups: dict[Hashable, list[Frame]] = {}
    for frame, key in zip(frames, keys, strict=True):
        groups.setdefault(key, []).append(frame)
    return list(groups.values())


def _chained(groups: list[list[Frame]], heights: Heights) -> list[list[Frame]]:
    """Join groups that carry on where the last ended, as a table's steps do."""
    passes: list[list[Frame]] = []
    low, high = -np.inf, np.inf
    for group in groups:
        start, end = heights(group)[[0, -1]]
        if min(high, end) - max(low, start) > -SAME_POSITION:
            passes.append([])
            low, high = start, end
        passes[-1] += group
        low, high = min(low, start), max(high, end)
    return passes


def _distinct(heights: np.ndarray) -> np.ndarray:
    return heights[np.diff(heights, prepend=-np.inf) > SAME_POSITION]


def _overlap(levels: list[np.ndarray]) -> bool:
    spans = sorted((each[0], each[-1]) for each in levels)
    return any(b[0] - a[1] < SAME_POSITION for a, b in pairwise(spans))


def _coincide(levels: list[np.ndarray]) -> bool:
    """Say whether all passes have the same positions. One that is lacking is a lost file."""
    return len(_distinct(np.sort(np.concatenate(levels)))) <= min(map(len, levels)) + 1


def _is_gapless(frames: list[Frame], levels: np.ndarray) -> bool:
    return len(levels) > 1 and np.median(np.diff(levels)) <= _TOUCHING * (frames[0].thickness or 0)


def _seconds(frame: Frame) -> float:
    with suppress(ValueError, TypeError):
        if clock := TM(frame.header.get("AcquisitionTime") or ""):
            return 3600.0 * clock.hour + 60 * clock.minute + clock.second
    return 0.0

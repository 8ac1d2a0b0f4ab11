"""Frames sorted by position into a volume, or into several along time."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import warn
from napari_fusion.io.medical.dicom.frames import Frame

SAME_POSITION = 0.01  # In millimetres.
# In slices or pixels: a lesser error comes from rounding the positions.
_ROUNDING = 0.05


@dataclass(frozen=True)
class Stack:
    slices: list[list[Frame]]  # By position, then by time.
    lps: np.ndarray  # From (column, row, slice) to the patient.
    # For slices that are not evenly spaced, where each even slice lies among them.
    samples: np.ndarray | None = None


def stack_frames(frames: Sequence[Frame]) -> Stack:
    first = frames[0]
    lps = np.eye(4)
    down, across = first.spacing or (1.0, 1.0)
    if first.position is None or first.orientation is None:
        lps[0, 0], lps[1, 1] = across, down
        return Stack([sorted(frames, key=lambda frame: frame.order)], lps)
    lengths = np.linalg.norm(first.orientation, axis=1, keepdims=True)
    along_row, along_column = first.orientation / np.maximum(lengths, 1e-9)
    normal = np.cross(along_row, along_column)
    lps[:3, 0], lps[:3, 1], lps[:3, 3] = along_row * across, along_column * down, first.position
    lps[:3, 2] = normal * abs(first.gap or first.thickness or 1.0)
    if np.linalg.norm(normal) < 1e-3:
        return Stack([[first]], np.zeros((4, 4)))  # Refused as singular, with the file's name.
    slices = _by_position(frames, normal)
    _check_counts(slices)
    slices = _by_contrast(slices)
    positions = np.array([same[0].position for same in slices])
    lps[:3, 3] = positions[0]
    if len(slices) == 1:
        return Stack(slices, lps)
    heights = (positions - positions[0]) @ normal
    span = positions[-1] - positions[0]  # With a tilted gantry, it is not along the normal.
    _check_in_line(slices, positions[0] + np.outer(heights / heights[-1], span), min(down, across))
    even = np.linspace(0, heights[-1], len(slices))
    samples = None
    if np.abs(heights - even).max() > _ROUNDING * even[1]:
        _check_gaps(slices, np.diff(heights))
        even = np.linspace(0, heights[-1], round(heights[-1] / _even_step(np.diff(heights))) + 1)
        samples = np.interp(even, heights, range(len(slices)))
    lps[:3, 2] = span / (len(even) - 1)
    return Stack(slices, lps, samples)


def _by_position(frames: Sequence[Frame], normal: np.ndarray) -> list[list[Frame]]:
    heights = np.array([frame.position for frame in frames]) @ normal
    order = np.argsort(heights)
    breaks = np.flatnonzero(np.diff(heights[order]) > SAME_POSITION) + 1
    return [
        sorted((frames[index] for index in same), key=lambda frame: frame.order)
        for same in np.split(order, breaks)
    ]


def varying_contrasts(frames: Sequence[Frame]) -> list[str]:
    """Return in what some frames differ, such as "b-values"."""
    return [name for name in frames[0].contrast if len({f.contrast.get(name) for f in frames}) > 1]


def _by_contrast(slices: list[list[Frame]]) -> list[list[Frame]]:
    """Give all positions the first one's order of contrasts: instance numbers can be jumbled."""
    names = []
    for name in dict.fromkeys(name for same in slices for name in varying_contrasts(same)):
        counts = [Counter(frame.contrast.get(name) for frame in same) for same in slices]
        if all(each == counts[0] for each in counts):
            names.append(name)
        elif name in ("b-values", "echoes", "image types"):  # The others can vary by slice.
            warn(
                f"The slices of a DICOM series do not all have the same {name}, so its volumes "
                "may mix them; check that the series is complete."
            )

    def keys(same: list[Frame]) -> list[Hashable]:
        kinds = [tuple(frame.contrast.get(name) for name in names) for frame in same]
        repeats = {kind: count() for kind in kinds}
        return [(kind, next(repeats[kind])) for kind in kinds]

    ranks = {key: rank for rank, key in enumerate(keys(slices[0]))}
    ranked = [[ranks.get(key, len(ranks)) for key in keys(same)] for same in slices]
    return [
        [same[index] for index in np.argsort(order, kind="stable")]
        for same, order in zip(slices, ranked, strict=True)
    ]


def _check_counts(slices: Sequence[Sequence[Frame]]) -> None:
    usual = Counter(sorted(map(len, slices))).most_common(1)[0][0]
    for same in slices:
        seen: dict[object, Frame] = {}
        for frame in same:
            twin = seen.setdefault((frame.header.get("SOPInstanceUID"), frame.order), frame)
            if twin is not frame:
                raise _duplicated(twin, frame)
        if len(same) > usual:
            raise _duplicated(*same[-2:])
        if len(same) < usual:
            raise FusionError(
                f"A slice is missing at the position of {same[0].path}, which has {len(same)} of "
                f"the {usual} time points; copy or export the series again."
            )


def _duplicated(first: Frame, second: Frame) -> FusionError:
    return FusionError(
        f"A slice is duplicated: {first.path} and {second.path} lie at one position; remove one."
    )


def _check_in_line(slices: Sequence[Sequence[Frame]], line: np.ndarray, pixel: float) -> None:
    for same, expected in zip(slices, line, strict=True):
        for frame in same:
            if np.linalg.norm(frame.position - expected) > max(5 * _ROUNDING * pixel, 0.1):
                raise FusionError(
                    f"{frame.path} is shifted sideways from the other slices of its series; "
                    "put each stack in a folder of its own."
                )


def _check_gaps(slices: Sequence[Sequence[Frame]], gaps: np.ndarray) -> None:
    """A gap of whole steps is a lost file. Slices that change their thickness or step are not."""
    for index, gap in enumerate(gaps):
        before, after = slices[index][0], slices[index + 1][0]
        near = gaps[max(index - 2, 0) : index + 3]
        steps = gap / near.min()
        alike = np.abs(gaps / gap - 1) < 2 * _ROUNDING
        in_a_run = any(
            alike[max(start, 0) : start + 3].sum() == 3 for start in range(index - 2, index + 1)
        )
        is_whole = round(steps) > 1 and abs(steps - round(steps)) < 2 * _ROUNDING
        is_regular = len(gaps) < 3 or np.sum(np.abs(gaps / near.min() - 1) < 2 * _ROUNDING) > 1
        if is_whole and is_regular and not in_a_run and before.thickness == after.thickness:
            lost = "A slice is" if round(steps) == 2 else f"{round(steps) - 1} slices are"
            raise FusionError(
                f"{lost} missing between {before.path} and {after.path}, which lie {gap:.3g} mm "
                f"apart in place of {near.min():.3g} mm; copy or export the series again."
            )


def _even_step(gaps: np.ndarray) -> float:
    """Return the smallest gap that recurs, since one odd gap would multiply the slices."""
    ordered = np.sort(gaps)
    recurring = ordered[:-1][np.diff(ordered) < _ROUNDING * ordered[:-1]]
    return float(max(recurring[0] if len(recurring) else ordered[0], gaps.mean() / 8))

"""Placed files as a grid of positions, times, channels and planes, and what to do about gaps."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import Any

from natsort import natsort_key

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.progress import note, warn
from napari_fusion.io.name_parts import AXIS_OF
from napari_fusion.io.patterns import Naming, Value

POSITION_KEYS = "WYXP"
Spot = tuple[Value | None, ...]  # A position's values for `POSITION_KEYS`.
_Scene = tuple[Spot, Value | None, Value | None]  # With a time and a channel.
_MOST_PLACES_FOR_A_FILE = 20


@dataclass
class FileGrid:
    """The names of each scene's planes. A plane that was not taken is `None`."""

    spots: list[Spot]
    times: list[Value | None]
    channels: list[Value | None]
    levels: dict[Spot, list[Any]] = field(default_factory=dict)  # Each position's values of Z.
    planes: dict[_Scene, list[str | None]] = field(default_factory=dict)

    @property
    def scenes(self) -> list[_Scene]:
        return list(product(self.spots, self.times, self.channels))

    @property
    def depth(self) -> int:
        return max(map(len, self.levels.values()))

    def filled(self, scene: _Scene) -> list[str | None]:
        """Return a scene's files, with the nearest in place of each plane that it lacks."""
        own = self.planes[scene]
        taken = [index for index, name in enumerate(own) if name is not None]
        if not taken or len(taken) == self.depth:
            return own if taken else [None] * self.depth
        return [own[min(taken, key=lambda at: abs(at - index))] for index in range(self.depth)]

    def name_of(self, spot: Spot) -> str:
        """Return a name such as "B06", "B06 field 2" or "row 1, column 3"."""
        well, row, column, site = spot
        words = [] if well is None else [str(well)]
        words += [] if row is None and column is None else [f"row {row or 0}, column {column or 0}"]
        if site is not None and (not words or (len(words) == 1 and well and self.has_fields)):
            words.append(f"field {site}" if well else str(site))
        elif site is not None and len(words) > bool(well) and self.has_several_grids:
            words.insert(0, str(site))
        return " ".join(words)

    @cached_property
    def has_fields(self) -> bool:
        return len({spot[-1] for spot in self.spots}) > 1

    @cached_property
    def has_several_grids(self) -> bool:
        return len({spot[:-1] for spot in self.spots}) < len(self.spots)


def arrange(naming: Naming, is_strict: bool = False) -> FileGrid:
    """Put the files in order. A gap is an error, but a plate or a plain stack survives one."""
    found: dict[_Scene, dict[Any, str]] = {}
    for name, own in naming.places.items():
        scene = (tuple(map(own.get, POSITION_KEYS)), own.get("T"), own.get("C"))
        if (other := found.setdefault(scene, {}).setdefault(own.get("Z"), name)) != name:
            raise FusionError(
                f"{other} and {name} are both {_describe(scene, own.get('Z'))}; tell them apart "
                "with a pattern such as '{p}_t{t}_z{z}_c{c}.tif' (pattern= or --pattern)."
            )
    spots = sorted({scene[0] for scene in found}, key=lambda spot: tuple(map(_rank, spot)))
    grid = FileGrid(spots, ordered(s[1] for s in found), ordered(s[2] for s in found))
    if len(spots) * len(grid.times) * len(grid.channels) > _MOST_PLACES_FOR_A_FILE * len(found):
        raise FusionError(
            f"The names from {next(iter(naming.places))} on form no grid of positions, times and "
            "channels; choose the files of one stack with a pattern (pattern= or --pattern)."
        )
    deep = {scene[2] for scene, planes in found.items() if len(planes) > 1}
    flat = [channel for channel in grid.channels if deep and channel not in deep]
    _place_planes(grid, found, flat, naming.is_counted)
    is_plate = any(spot[0] for spot in spots) and bool(naming.instrument)
    _report_gaps(grid, flat, naming, is_strict, is_plate)
    return grid


def _rank(value: Value | None) -> tuple[bool, Any]:
    if isinstance(value, str):
        return True, (natsort_key(value.lower()), value)
    return False, -math.inf if value is None else value


def ordered(values: Iterable[Any]) -> list[Any]:
    return sorted(set(values), key=_rank)


def _place_planes(
    grid: FileGrid, found: dict[_Scene, dict[Any, str]], flat: Sequence[Any], is_counted: bool
) -> None:
    everywhere = ordered(z for scene, own in found.items() if scene[2] not in flat for z in own)
    is_shared = any(len(own) == len(everywhere) for own in found.values())
    for spot in grid.spots:
        scenes = [(spot, time, channel) for time, channel in product(grid.times, grid.channels)]
        stacks = [found.get(scene, {}) for scene in scenes if scene[2] not in flat]
        levels, fullest = ordered(z for own in stacks for z in own), max(stacks, key=len)
        # A counter may run on through the channels, and each channel may have its own heights.
        by_rank = len(fullest) < len(levels) and (
            len(levels) == sum(map(len, stacks)) or len(set(map(len, stacks))) == 1
        )
        if by_rank:
            levels = ordered(fullest)
        elif is_shared and levels and not is_counted:
            levels = everywhere[everywhere.index(levels[0]) : everywhere.index(levels[-1]) + 1]
        grid.levels[spot] = levels = levels or [None]
        for scene in scenes:
            own = found.get(scene, {})
            if scene[2] in flat:
                grid.planes[scene] = [next(iter(own.values()), None)]
            elif by_rank:
                names = [own[z] for z in ordered(own)]
                grid.planes[scene] = [*names, *[None] * (len(levels) - len(names))]
            else:
                grid.planes[scene] = [own.get(z) for z in levels]


def _report_gaps(
    grid: FileGrid, flat: Sequence[Any], naming: Naming, is_strict: bool, is_plate: bool
) -> None:
    gaps = [
        (scene, level if any(names) else None)
        for scene, names in grid.planes.items()
        for name, level in zip(names if any(names) else [None], grid.levels[scene[0]], strict=False)
        if name is None
    ]
    if gaps and not is_plate:
        raise FusionError(f"{_missing(naming, *gaps[0])}; restore it.")
    if planes := [_describe(*gap) for gap in gaps if gap[1] is not None]:
        warn(f"The plate lacks planes, for which the nearest stand in: {_some(planes)}.")
    if scenes := [_describe(*gap) for gap in gaps if gap[1] is None]:
        warn(f"The plate has no image at all, and is left blank, at: {_some(scenes)}.")
    skipped = None if naming.is_counted or naming.z_unit else _skipped(grid)
    if skipped is not None:
        cause = _missing(naming, grid.scenes[0], skipped)
        if is_strict or not (len(grid.planes) == 1 or is_plate):
            raise FusionError(f"{cause}; restore it.")
        # People delete spoilt frames from a plain stack on purpose.
        warn(f"{cause}; the stack goes on without it.")
    if flat:
        names = listed([str(channel) for channel in flat])
        note(f"Channels with one plane keep it as it is, at every height: {names}.")
    if short := [grid.name_of(s) for s, levels in grid.levels.items() if len(levels) < grid.depth]:
        warn(
            f"Positions with fewer than {grid.depth} planes repeat their last, and the repeats are "
            f"not fused: {listed(short)}."
        )


def _some(places: Sequence[str]) -> str:
    return listed([f"({place})" for place in places])


def _skipped(grid: FileGrid) -> int | None:
    """Return a number that the first position's planes skip. Heights may be uneven."""
    numbers = grid.levels[grid.spots[0]]
    if not all(isinstance(number, int) for number in numbers):
        return None
    step = math.gcd(*(after - before for before, after in pairwise(numbers)))
    return next((low + step for low, high in pairwise(numbers) if high - low > step), None)


def _missing(naming: Naming, scene: _Scene, level: Value | None) -> str:
    """Name the absent file after one that differs from it in a single labelled number."""
    wanted = dict(zip(POSITION_KEYS + "TCZ", (*scene[0], *scene[1:], level), strict=True))
    name = "A file"
    for model, own in naming.places.items():
        axis, *others = [key for key, value in wanted.items() if own.get(key) != value] or [""]
        marks = re.finditer(r"(?a)([A-Za-z]+)[_= ]?(\d{1,18})", model)
        mark = next((m for m in marks if AXIS_OF.get(m[1].lower()) == axis), None)
        if mark and not others and int(mark[2]) == own.get(axis) and wanted[axis] is not None:
            number = str(wanted[axis]).zfill(len(mark[2]))
            name = model[: mark.start(2)] + number + model[mark.end(2) :]
            break
    return f"{name} is missing from the pattern, at {_describe(scene, level)}"


def _describe(scene: _Scene, level: Value | None) -> str:
    labels, values = ("well", "y", "x", "p", "t", "c", "z"), (*scene[0], *scene[1:], level)
    pairs = zip(labels, values, strict=True)
    return ", ".join(f"{label} {value}" for label, value in pairs if value is not None) or "alone"

"""Where the headers or the settings say that the fields lie."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Position
from napari_fusion.prepare.layout import Layout

LEAST_OVERLAP = 4  # Pixels. Fields that share less only abut.
_USUAL_OVERLAP = 10.0  # Percent; it stands until the overlap is measured.
_LEAST_SIDE = 0.3  # Fields that share less of a side than this meet only at a corner.
_MOST_NEIGHBOURS = 8
_APART = 3  # In fields. Groups further apart, with little between them, are separate mosaics.
_SPARSE = 0.1


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The fields of one or more mosaics. Places are those of their first pixels, as (y, x)."""

    places: np.ndarray  # In pixels.
    shape: np.ndarray  # Of a field.
    groups: np.ndarray  # The index of the mosaic that each belongs to.
    titles: tuple[str, ...]  # Of the mosaics: a plate's wells, or "" for a lone one.
    names: tuple[str, ...]
    is_grid: bool = False  # The places follow from rows and columns, and not from a stage.
    is_guessed: bool = False  # Nor is the overlap known.

    def members(self) -> list[np.ndarray]:
        """Return the indices of each mosaic's fields."""
        order = np.argsort(self.groups, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.groups))[:-1])

    def pairs(self, least: float = LEAST_OVERLAP) -> np.ndarray:
        return neighbours(self.places, self.shape, self.groups, least)


def positions_of(image: Image) -> tuple[Position, ...]:
    count, known = image.sizes.get("P", 1), image.metadata.positions
    return known if len(known) == count else (Position(),) * count


def stage_places(image: Image) -> np.ndarray | None:
    """Return the recorded places, in pixels from the first; None if they are absent or all one."""
    origins = np.array([position.origin[1:] for position in positions_of(image)], float)
    linear = image.affine[-3:-1, -3:-1]
    if not np.isfinite(origins).all() or not np.ptp(origins, axis=0).any():
        return None
    return np.linalg.solve(linear, (origins - origins[0]).T).T if np.linalg.det(linear) else None


def field_map(image: Image, layout: Layout, saved: np.ndarray | None = None) -> FieldMap:
    """Place the fields as saved, by a stated grid, by the stage, or by their rows and columns."""
    positions, shape = positions_of(image), np.array([image.sizes["Y"], image.sizes["X"]])
    titles = tuple(dict.fromkeys(position.well or "" for position in positions))
    numbers = {title: number for number, title in enumerate(titles)}
    groups = np.array([numbers[position.well or ""] for position in positions])
    names, stage = field_names(image), None if layout.field_grid else stage_places(image)
    if stage is not None and titles == ("",):
        groups, titles = _regions(stage, shape)
    if (places := stage if saved is None else saved) is not None:
        return FieldMap(places, shape, groups, titles, names)
    if layout.field_grid:
        cells = _stated_cells(positions, names, groups, layout)
    elif all(position.cell for position in positions):
        cells = np.array([position.cell for position in positions])
    elif len(titles) == len(positions):
        return FieldMap(np.zeros((len(positions), 2)), shape, groups, titles, names)
    else:
        raise FusionError(
            f"Nothing says where the {len(positions)} fields lie; state their grid, as in "
            "--set field_grid=3,4 with field_order, or put a TileConfiguration.txt beside them."
        )
    is_guessed = layout.field_overlap is None
    overlap = _USUAL_OVERLAP if layout.field_overlap is None else layout.field_overlap
    places = cells * shape * (1 - overlap / 100)
    return FieldMap(places, shape, groups, titles, names, is_grid=True, is_guessed=is_guessed)


def field_names(image: Image) -> tuple[str, ...]:
    names, count = image.metadata.position_names, image.sizes.get("P", 1)
    is_named = len(set(names)) == len(names) == count and all(names)
    return names if is_named else tuple(f"field {index}" for index in range(count))


def _stated_cells(
    positions: Sequence[Position], names: Sequence[str], groups: np.ndarray, layout: Layout
) -> np.ndarray:
    rows, columns = layout.field_grid or ()
    turns = np.zeros(len(groups), int)
    for group in range(groups.max() + 1):
        turns[groups == group] = np.arange((groups == group).sum())
    if turns.max() >= rows * columns:
        raise FusionError(
            f"field_grid has {rows} × {columns} places for {turns.max() + 1} fields; correct it."
        )
    # Where one is missing, the others' numbers say which.
    own = [position.field for position in positions if position.field is not None]
    numbers = own if len(own) == len(names) else _numbers_in(names) if not groups.any() else []
    if numbers and np.bincount(groups).min() < rows * columns:
        first = min(numbers) if numbers is not own else 0
        turns = np.array(numbers) - first if max(numbers) - first < rows * columns else turns
    by_columns = layout.field_order.endswith("columns")
    length = rows if by_columns else columns
    line, along = np.divmod(turns, length)
    if layout.field_order.startswith("snake"):
        along = np.where(line % 2, length - 1 - along, along)
    return np.column_stack((along, line) if by_columns else (line, along))


def _numbers_in(names: Sequence[str]) -> list[int]:
    """Return the one number by which names differ, if there is one."""
    found = [re.findall(r"\d{1,9}", name) for name in names]
    if len({len(numbers) for numbers in found}) != 1:
        return []
    varying = [column for column in zip(*found, strict=True) if len(set(column)) > 1]
    return [int(text) for text in varying[0]] if len(varying) == 1 else []


def _regions(places: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Keep apart the scans of places that would leave one mosaic nearly empty."""
    from scipy.spatial import KDTree

    if len(places) > _SPARSE * math.prod(np.ptp(places, axis=0) / shape + 1):
        return np.zeros(len(places), int), ("",)
    near = KDTree(places / shape).query_pairs(_APART, p=np.inf, output_type="ndarray")
    groups = components(len(places), near)
    count = groups.max() + 1
    return groups, tuple(f"region {n + 1}" for n in range(count)) if count > 1 else ("",)


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return a number for each field, which those share that a chain of pairs joins."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def neighbours(
    places: np.ndarray, shape: np.ndarray, groups: np.ndarray, least: float = LEAST_OVERLAP
) -> np.ndarray:
    """Return the pairs of a mosaic's fields that share `least` pixels or more along a side."""
    from scipy.spatial import KDTree

    points = np.column_stack([places / shape, 4.0 * groups])
    nearest = range(1, min(len(places), _MOST_NEIGHBOURS + 1) + 1)
    others = KDTree(points).query(points, list(nearest))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(places)), len(nearest)), others.ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    first, second = pairs.T
    shared = shape - np.abs(places[second] - places[first])
    meet = (shared.min(axis=1) >= least) & ((shared / shape).max(axis=1) >= _LEAST_SIDE)
    # In a dense grid even diagonal neighbours share much, but they add little.
    is_diagonal = (shared / shape).max(axis=1) < 0.75
    straight = np.bincount(
        pairs[meet & ~is_diagonal & (first != second)].ravel(), None, len(places)
    )
    is_spare = is_diagonal & (straight[first] > 1) & (straight[second] > 1)
    return pairs[meet & ~is_spare & (first != second) & (groups[first] == groups[second])]


def empty_cells(fields: FieldMap) -> list[str]:
    """Name the places that a regular grid of fields leaves out."""
    lines = [
        [_lines(fields.places[m, a], fields.shape[a]) for a in (0, 1)] for m in fields.members()
    ]
    empty = []
    for title, (rows, columns) in zip(fields.titles, lines, strict=True):
        if (
            rows is None
            or columns is None
            or (rows.max() + 1) * (columns.max() + 1) > 4 * len(rows)
        ):
            continue
        taken = np.zeros((rows.max() + 1, columns.max() + 1), bool)
        taken[rows, columns] = True
        empty += [f"{title} row {r + 1} column {c + 1}".strip() for r, c in np.argwhere(~taken)]
    return empty


def _lines(places: np.ndarray, side: int) -> np.ndarray | None:
    """Return the row, or the column, of each place, if they fall into such lines."""
    order = np.argsort(places)
    gaps = np.diff(places[order])
    wide = gaps[gaps > side / 5]
    if len(wide) and wide.max() < 0.55 * side:
        return None  # Staggered rows, or so dense a grid that a missing field leaves no hole.
    steps = np.rint(gaps / np.median(wide)) if len(wide) else np.zeros_like(gaps)
    lines = np.zeros(len(places), int)
    lines[order[1:]] = np.cumsum(steps)
    return lines

"""Measuring where the fields lie and how they are lit, and saying what was found."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from napari_fusion.core.boxes import whole
from napari_fusion.core.errors import listed
from napari_fusion.core.progress import note, warn
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.reading import binned, evenly
from napari_fusion.prepare.mosaic.bending import Bends, find_bends, unbent
from napari_fusion.prepare.mosaic.fields import FieldMap, components
from napari_fusion.prepare.mosaic.lighting import (
    FEWEST_APART,
    Lighting,
    from_many_fields,
    from_overlaps,
)
from napari_fusion.prepare.mosaic.orienting import oriented
from napari_fusion.prepare.mosaic.overlaps import FieldReader, Seam, compare_overlaps
from napari_fusion.prepare.mosaic.solving import Solution, solve_places

_MOST_OVERVIEWS, _OVERVIEW_SIDE = 96, 16
_CONVINCING = 12  # So many matched overlaps bear out an arrangement, however many are blank.
_LARGE_RESIDUAL = 2.0  # Pixels, at which a seam can show a doubled edge.


@dataclass(frozen=True)
class Wishes:
    """What is to be measured."""

    places: bool
    shading: bool
    gains: bool
    channel: int | None = None  # The only one that places the fields.


@dataclass(frozen=True, eq=False)
class Measured:
    fields: FieldMap  # As they were finally expected.
    pairs: np.ndarray
    solution: Solution
    lighting: Lighting | None = None
    changes: list[str] = field(default_factory=list)  # To the stage's axes.
    is_refined: bool = False
    bends: Bends = (0.0, 0.0)

    @property
    def doubtful(self) -> np.ndarray:
        """Whether each field overlaps others, but is not tied firmly to most of its mosaic."""
        count, solution = len(self.fields.places), self.solution
        doubtful = np.zeros(count, bool)
        if not self.is_refined:
            return doubtful
        sets = components(count, self.pairs[solution.used])
        # Parts of a mosaic that do not overlap at all cannot be expected to be tied.
        islands = components(count, self.pairs)
        for island in np.unique(islands[self.pairs[:, 0]]):
            members = np.flatnonzero(islands == island)
            sizes = np.bincount(sets[members])
            doubtful[members] = (sets[members] != sizes.argmax()) | (sizes.max() == 1)
        return doubtful | (self.residuals > _LARGE_RESIDUAL)

    @property
    def residuals(self) -> np.ndarray:
        """The mean residual of each field's overlaps that counted; NaN if none did."""
        used, count = self.solution.used, len(self.fields.places)
        ends = self.pairs[used].ravel()
        totals = np.bincount(ends, np.repeat(self.solution.residuals[used], 2), count)
        numbers = np.bincount(ends, minlength=count)
        return np.where(numbers > 0, totals / np.maximum(numbers, 1), np.nan)


def measure_mosaic(
    reader: FieldReader, fields: FieldMap, wishes: Wishes, runner: Runner
) -> Measured:
    def compare(fields: FieldMap) -> list[Seam]:
        return compare_overlaps(
            reader, fields, fields.pairs(), wishes.places, wishes.channel, runner
        )

    changes: list[str] = []
    if len(fields.pairs()):
        reader.stage(runner)
    seams = [] if fields.is_guessed and wishes.places else compare(fields)
    if wishes.places and (fields.is_guessed or _is_astray(fields, seams)):
        turned = oriented(reader, fields, runner)
        others = compare(turned[0]) if turned else []
        if turned and _is_better(others, seams):
            (fields, changes), seams = turned, others
        elif fields.is_guessed:
            seams = compare(fields)
            if not _matched(seams).any():
                fields, seams = _side_by_side(fields), []
    pairs, unknown = fields.pairs(), np.full(2, np.nan)
    bends = find_bends([seam.found for seam in seams if seam.found], fields.shape)
    shifts = np.array([unbent(s.found, bends, fields.shape) if s.found else unknown for s in seams])
    scores = np.array([seam.found.score if seam.found else 0 for seam in seams])
    precisions = np.array([seam.found.precision if seam.found else 0 for seam in seams])
    solution = solve_places(fields, pairs, shifts.reshape(-1, 2), scores, precisions)
    lighting, count = None, len(fields.places)
    if len(pairs) and (wishes.shading or wishes.gains):
        # A shift that the solution has refused has compared the wrong pixels.
        is_sound = solution.used | ~_matched(seams)
        cells = [seam.cells if sound else None for seam, sound in zip(seams, is_sound, strict=True)]
        lighting = from_overlaps(
            cells, pairs, solution.used, count, fields.shape, wishes.shading, wishes.gains
        )
    elif wishes.shading and count >= FEWEST_APART and fields.shape.min() >= _OVERVIEW_SIDE:
        size = 3 * math.prod(fields.shape) * reader.bytes_per_pixel
        look, some = partial(_overview, reader, fields.shape), evenly(count, _MOST_OVERVIEWS)
        overviews = np.array(runner.map(look, some, "Measuring the shading", size))
        lighting = from_many_fields(overviews, count, fields.shape)
    return Measured(fields, pairs, solution, lighting, changes, wishes.places, bends)


def _matched(seams: list[Seam]) -> np.ndarray:
    return np.array([seam.found is not None for seam in seams], bool)


def _is_better(others: list[Seam], seams: list[Seam]) -> bool:
    """Say whether another arrangement fits so much better that chance cannot be the cause."""
    new, old = (sum(seam.found.score for seam in each if seam.found) for each in (others, seams))
    return new > 1.3 * old and _matched(others).sum() >= min(len(others) / 3, _CONVINCING)


def _is_astray(fields: FieldMap, seams: list[Seam]) -> bool:
    """Say whether most overlaps along an axis have failed, as they do if it runs another way."""
    pairs, matched = fields.pairs(), _matched(seams)
    moves = np.abs(fields.places[pairs[:, 1]] - fields.places[pairs[:, 0]]) / fields.shape
    along = moves.argmax(axis=1)
    failed = (2 * matched[along == axis].sum() < (along == axis).sum() for axis in (0, 1))
    # With its axes swapped, a grid of oblong fields seems to have gaps along one of them.
    return any(failed) or (len(pairs) > 0 and not matched.any())


def _side_by_side(fields: FieldMap) -> FieldMap:
    warn(
        "No overlap between the fields could be found, so they are laid side by side; if they do "
        "overlap, set field_overlap, and check field_grid and field_order."
    )
    steps = [np.diff(np.unique(fields.places[:, axis])) for axis in (0, 1)]
    share = min(
        step.min() / side for step, side in zip(steps, fields.shape, strict=True) if len(step)
    )
    return replace(fields, places=np.rint(fields.places / share))


def _overview(reader: FieldReader, shape: np.ndarray, field: int) -> np.ndarray:
    picture = reader.sharpest(field, [whole(shape.tolist())])[0]
    return binned(picture, int(shape.min()) // _OVERVIEW_SIDE)


def say_findings(measured: Measured) -> None:
    fields, solution, lighting = measured.fields, measured.solution, measured.lighting
    count, used = len(fields.places), solution.used
    title = f"Stitched {count} fields"
    if len(fields.titles) > 1:
        title += f" into {len(fields.titles)} mosaics"
    if measured.changes:
        axes = "The grid's rows and columns" if fields.is_grid else "The stage's axes"
        note(f"{axes} are {' and '.join(measured.changes)}, as the overlaps show.")
    if used.any():
        residuals = solution.residuals[used]
        note(
            f"{title}: {used.sum()} of {len(used)} overlaps agree to {residuals.mean():.2f} px on "
            f"average, and {residuals.max():.2f} px at worst."
        )
    else:
        why = "" if len(used) else ", since they do not overlap"
        note(f"{title} at their given places{why}.")
    if (doubtful := np.flatnonzero(measured.doubtful)).size:
        names = listed([fields.names[index] for index in doubtful])
        # A blank field is ordinary, and no seam shows in it.
        say = (
            warn
            if 2 * len(doubtful) > count or (measured.residuals > _LARGE_RESIDUAL).any()
            else note
        )
        say(
            f"Doubtful fields: {names}. Their overlaps are blank, repetitive or at odds, so they "
            "may lie only as well as the stage put them."
        )
    if any(measured.bends):
        note(
            f"Distortion removed: the lens bends the fields' sides by up to "
            f"{max(map(abs, measured.bends)) / 2:.1f} px, which would double edges at the seams."
        )
    if lighting is not None and lighting.falloff:
        note(
            f"Shading removed: the light falls by {lighting.falloff:.0%} within a field, as "
            "estimated from the fields; correct_shading=false turns this off."
        )
    if lighting is not None and lighting.spread:
        note(
            f"Gains matched: fields are changed by up to {lighting.spread:.1%}; match_gains=false "
            "turns this off."
        )


def as_details(measured: Measured, places: np.ndarray) -> dict[str, Any]:
    """Return the findings as plain values, for fields at `places` in their mosaics."""
    fields, solution, lighting = measured.fields, measured.solution, measured.lighting

    def known(values: np.ndarray) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in values.tolist()]

    overlaps = zip(
        measured.pairs.tolist(), known(solution.residuals), solution.used.tolist(), strict=True
    )
    return {
        "names": list(fields.names),
        "mosaics": fields.groups.tolist(),
        "outlines": np.hstack([places, places + fields.shape]).tolist(),
        "residuals": known(measured.residuals),
        "doubtful": [fields.names[index] for index in np.flatnonzero(measured.doubtful)],
        "overlaps": [{"fields": p, "residual": r, "used": used} for p, r, used in overlaps],
        "bends": list(measured.bends),
        "axes": measured.changes,
        "shading": 0.0 if lighting is None else lighting.falloff,
        "gains": [1.0] * len(places) if lighting is None else lighting.gains.mean((1, 2)).tolist(),
    }

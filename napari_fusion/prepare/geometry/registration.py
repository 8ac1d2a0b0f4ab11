"""Rigid and affine registration by mutual information, coarse to fine, from many starts."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.prepare.geometry.agreement import ScanPair, turns
from napari_fusion.prepare.geometry.grids import Grid, apply, translation
from napari_fusion.prepare.geometry.scan_levels import SHORTEST_SIDE, Subject, pyramid
from napari_fusion.prepare.geometry.transforms import Transform

_FINEST_VOXELS = 2**21
# How much coarser than the finest each level is, its points, and its patches to an axis.
_LEVELS = ((4, 4_000, 1), (2, 25_000, 1), (1, 120_000, 2))
_KEPT_STARTS = 5
_NUDGE = 1 / 20  # Of the smaller scan's extent: a shift that should spoil a true fit.
_FLAT = 0.1  # A nudge that costs less of the agreement is hardly felt.
_WAYS = (("head", "feet"), ("back", "front"), ("left", "right"))  # A patient's +z, +y and +x.


def register(
    fixed: Subject, moving: Subject, motion: str, label: str, start: np.ndarray | None = None
) -> Transform:
    """Return where the fixed scan's points lie in the moving one, warning if that is doubtful.

    A `start` is refined. Without one, the fit is searched for wherever the scans lie.
    """
    grids = [Grid.of(subject.image) for subject in (fixed, moving)]
    if min(*grids[0].shape, *grids[1].shape) < SHORTEST_SIDE:
        raise FusionError(
            f"Registering {label} needs {SHORTEST_SIDE} voxels along each axis of both sources; "
            "give whole volumes."
        )
    # Detail that the coarser scan lacks cannot help.
    sizes = [
        (g.voxel_size * np.prod(g.shape) / _FINEST_VOXELS) ** (1 / len(g.shape)) for g in grids
    ]
    extent = min(float(np.max(grid.spacing * grid.shape)) for grid in grids)
    step = max(*sizes, min(max(grid.spacing.min() for grid in grids), extent / 96))
    steps = [factor * step for factor, *_ in _LEVELS]
    levels = list(zip(pyramid(fixed, steps), pyramid(moving, steps), strict=True))
    if not all(np.nanmax(level.values, initial=0) > 0 for level in levels[0]):
        raise FusionError(f"Registering {label} needs some contrast in both sources; check them.")
    # The points come from the smaller scan, since more of them overlap the other.
    swapped = levels[0][1].size < levels[0][0].size
    as_pairs = np.linalg.inv if swapped else np.array
    pairs = [
        ScanPair(*(both[::-1] if swapped else both), *sampling)
        for both, (_, *sampling) in zip(levels, _LEVELS, strict=True)
    ]
    fit, doubt = _fit(pairs, None if start is None else as_pairs(start), motion == "affine")
    matrix = as_pairs(fit)
    if motion == "deformable":
        from napari_fusion.prepare.geometry.elastix import find_bend

        movement = Transform(matrix, grids[0].centre, find_bend(*levels[-1], matrix, label))
    else:
        movement = Transform(matrix, grids[0].centre)
    turned = Transform(matrix if start is None else np.linalg.solve(start, matrix), movement.centre)
    if turned.degrees > 45 or turned.stretch > 0.2:
        doubt = "it turns or stretches the source more than patients move"
    if doubt:
        progress.warn(f"The registration of {label} is doubtful: {doubt}; check it by eye.")
    if (loose := _loose_direction(pairs[1], fit)) is not None:
        loose = fit[:-1, :-1] @ loose if swapped else loose
        way = _in_words(loose, fixed.image.metadata.scan is not None)
        progress.warn(
            f"The registration of {label} is weakly determined {way}: it fits nearly as well when "
            "slid that way, as along a limb; check it by eye, and place it by landmarks or fit a "
            "region with a distinct shape, such as a joint."
        )
    return movement


def _fit(
    pairs: Sequence[ScanPair], start: np.ndarray | None, affine: bool
) -> tuple[np.ndarray, str | None]:
    """Return the best matrix, and why it should not be trusted, if it should not."""
    coarse, middle, fine = pairs
    progress.report("Registering", 0, 3)
    fits = [coarse.fit(s, rounds=1) for s in (_starts(coarse) if start is None else [start])]
    # The coarsest level has too few voxels to judge by, and may lead a good start astray.
    fits = _distinct(middle, fits)[:_KEPT_STARTS] + ([] if start is None else [start])
    progress.report("Registering", 1, 3)
    best, *rivals = _distinct(middle, [middle.fit(fit) for fit in fits])
    doubt = _doubt(middle, best, rivals)
    progress.report("Registering", 2, 3)
    best = fine.fit(middle.fit(best, affine) if affine else best, affine)
    progress.report("Registering", 3, 3)
    return best, doubt


def _distinct(pair: ScanPair, fits: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the fits from best to worst, without those that repeat a better one."""
    kept: list[np.ndarray] = []
    for fit in sorted(fits, key=pair.agreement, reverse=True):
        if all(pair.distance(fit, other) > pair.first.extent / 50 for other in kept):
            kept.append(fit)
    return kept


def _starts(pair: ScanPair) -> list[np.ndarray]:
    """Return the headers' placing, the bodies put together, and the best of a scan of shifts."""
    first, second = pair.first, pair.second
    centre = first.centre_of_mass
    together = translation(second.centre_of_mass - centre)
    spans = np.abs(second.grid.affine[:-1, :-1]) @ second.grid.shape
    counts = np.clip(np.ceil(8 * spans / first.extent), 3, 24).astype(int)
    counts = np.ceil(counts / max(counts.prod() / 600, 1) ** (1 / len(counts))).astype(int)
    places = product(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    shifts = [translation(second.grid.centre + spans * place - centre) for place in places]
    shifts = sorted(shifts, key=pair.agreement, reverse=True)[:6]
    turned = [shift @ turn for shift in (together, shifts[0]) for turn in turns(20, centre)]
    centred = translation(second.grid.centre - first.grid.centre)
    return [np.eye(len(together)), together, centred, *shifts, *turned]


def _doubt(pair: ScanPair, best: np.ndarray, rivals: Sequence[np.ndarray]) -> str | None:
    """A true fit is a clear peak of the agreement, and the only one."""
    agreement, overlap = pair.agreement(best), pair.overlap(best)
    if overlap < 0.25:
        return f"only {overlap:.0%} of the smaller source overlaps the other"
    steps = np.eye(len(best) - 1) * pair.first.extent * _NUDGE
    near = max(pair.agreement(best @ translation(step)) for step in (*steps, *-steps))
    if agreement < 0.05 or near > 0.95 * agreement:
        return "the sources agree hardly better there than in other places"
    for rival in rivals:
        if pair.agreement(rival) > 0.95 * agreement:
            return "another fit is nearly as good"
    return None


def _loose_direction(pair: ScanPair, best: np.ndarray) -> np.ndarray | None:
    """Return the direction in which the fit can slide, if it is held well in another."""
    agreement, ndim = pair.agreement(best), len(best) - 1
    if agreement < 0.05:
        return None

    def loss(direction: np.ndarray) -> float:
        step = pair.first.extent * _NUDGE * direction
        return 1 - sum(pair.agreement(best @ translation(s)) for s in (step, -step)) / 2 / agreement

    ways = np.array([way for way in product((-1, 0, 1), repeat=ndim) if way > (0,) * ndim])
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    # Near the peak the loss is a quadratic form, whose least axis may be oblique.
    terms = (ways[:, :, None] * ways[:, None]).reshape(len(ways), -1)
    form = np.linalg.lstsq(terms, [loss(way / 4) for way in ways], rcond=None)[0]
    loosest, *_, firmest = np.linalg.eigh(form.reshape(ndim, ndim))[1].T
    most = loss(firmest)
    return loosest if most > _FLAT and loss(loosest) < min(_FLAT, most / 3) else None


def _in_words(direction: np.ndarray, of_patient: bool) -> str:
    """Name a direction by the axes that it mostly follows."""
    order = np.argsort(-np.abs(direction))
    direction = direction / direction[order[0]]
    axes = [axis for axis in order if abs(direction[axis]) > 0.5]
    if of_patient and len(direction) == 3:
        ends = [_WAYS[axis][:: 1 if direction[axis] > 0 else -1] for axis in axes]
        start, end = (" and ".join(words) for words in zip(*ends, strict=True))
        return f"from the {start} to the {end}"
    names = "zyx"[-len(direction) :]
    return "along " + " ".join(f"{'+' if direction[a] > 0 else '-'}{names[a]}" for a in axes)


def misfit(fixed: Subject, moving: Subject) -> float | None:
    """Return how far apart two scans lie, if they are plainly out of register. It is quick.

    They are if a move of several voxels would add much to what they have in common.
    """
    grids = [Grid.of(subject.image) for subject in (fixed, moving)]
    step = min(float(np.max(grid.spacing * grid.shape)) for grid in grids) / 48
    levels = [pyramid(subject, [step])[0] for subject in (fixed, moving)]
    if not all(np.nanmax(level.values, initial=0) > 0 for level in levels):
        return None
    smaller, larger = sorted(levels, key=lambda level: level.size)
    pair = ScanPair(smaller, larger, 4_000)
    placed = np.eye(len(grids[0].affine))
    if len(pair.body) < 100:
        return None
    together = translation(pair.second.centre_of_mass - pair.first.centre_of_mass)
    fits = [pair.fit(start, rounds=1) for start in (placed, together)]
    best = max(fits, key=pair.agreement)
    agreement, distance = pair.agreement(best), pair.distance(best, placed)
    lost = agreement - pair.agreement(placed)
    # Organs that moved between the scans can cost a fifth too, but pull the fit only a step or two.
    is_plain = lost > min(0.4 * agreement, 0.18) or (lost > 0.2 * agreement and distance > 3 * step)
    return distance if is_plain and distance > step and agreement > 0.15 else None


def fit_landmarks(pairs: np.ndarray, label: str, unit: str) -> np.ndarray:
    """Return the rigid matrix that best takes each pair's first point to its second."""
    ndim = pairs.shape[-1]
    first, second = (pairs - pairs.mean(axis=0)).transpose(1, 0, 2)
    left, spread, right = np.linalg.svd(second.T @ first)
    if len(pairs) < ndim or spread[ndim - 2] <= 1e-4 * spread[0]:
        raise FusionError(
            f"The landmarks of {label} do not fix a turn; give {ndim} or more pairs, spread "
            "over the body."
        )
    left[:, -1] *= np.sign(np.linalg.det(left @ right))  # Never a mirror image.
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = left @ right
    matrix[:-1, -1] = pairs[:, 1].mean(axis=0) - apply(matrix, pairs[:, 0].mean(axis=0))
    misses = np.linalg.norm(apply(matrix, pairs[:, 0]) - pairs[:, 1], axis=1)
    progress.note(f"The {len(pairs)} landmarks of {label} meet within {misses.max():.1f} {unit}")
    if misses.max() > 0.2 * np.sqrt(np.square(first).sum(axis=1).mean()):
        progress.warn(
            f"The landmarks of {label} do not match, pair {misses.argmax() + 1} least of all; "
            "check that both sets are in the same order."
        )
    return matrix

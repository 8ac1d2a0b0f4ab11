"""The steps that undo the patient's movement between scans, or say that it is there."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, cropped, derived
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.geometry.bends import on_grid
from napari_fusion.prepare.geometry.grids import Grid, apply, corners, translation
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from napari_fusion.prepare.scans.base import ScanStep
from napari_fusion.prepare.scans.identity import ADD_REGISTER, frame_of, label
from napari_fusion.prepare.scans.placement import FIXED, REGISTERED, Placement, partners, placements
from napari_fusion.prepare.scans.windows import kind_of_values

_GLANCED_PLANES, _GLANCED_SIDE = 32, 128
_GLANCE_BYTES = 200 * 10**6  # With the libraries that the fit loads.
_MOST_DECODED = 2**28  # Voxels of a source that a glance may cost.


class Registration(ScanStep):
    """Undoes the movement of each source but the reference, by changing its affine.

    A bend stays in `details["transforms"]`, so that the source is resampled only once.
    """

    def is_wanted(self) -> bool:
        return self.moves and super().is_wanted()

    def has_pass(self) -> bool:
        return self.registers and (self.volumes.refine or not isinstance(self.saved, Movements))

    def describe(self, sources: Sources) -> Sources:
        if not self.has_pass():
            return self.measure(sources)
        with progress.held_messages():
            self._starts(sources)
        self._region(sources.images[self.reference])
        placed, centre = self._placements(sources), self._centre(sources)
        # Wherever they lie now, they will overlap.
        shifts = {
            index: translation(Grid.of(image).centre - centre)
            for index, image in enumerate(sources.images)
            if index != self.reference and (placed[index] != FIXED or self.saved is not None)
        }
        return _moved_back(sources, shifts)

    def measure(self, sources: Sources) -> Sources:
        images, centre = sources.images, self._centre(sources)
        starts, placed = self._starts(sources), self._placements(sources)
        region = self._region(images[self.reference]) if REGISTERED in placed else None
        register = partial(_register, motion=self.volumes.registration, region=region)
        still = Transform(np.eye(len(centre) + 1), centre)
        found = {index: starts.get(index, still) for index in range(len(images))}
        for index in found:
            if placed[index] == REGISTERED:
                start = found[index].matrix if index in starts or self.volumes.refine else None
                task = (images[self.reference], images[index], start, label(images[index], index))
                found[index] = self.runner.call(partial(register, *task))
        replayed = isinstance(self.saved, Movements) and not (
            self.has_pass() or self.guides.landmarks
        )
        for index, leader in enumerate(placed):
            if isinstance(leader, int) and not replayed:
                # One that was given a place of its own keeps it, relative to its leader.
                own, ahead = found[index], found[leader]
                offset = own.matrix @ np.linalg.inv(starts.get(leader, still).matrix)
                found[index] = (
                    ahead if own.is_identity else replace(ahead, matrix=offset @ ahead.matrix)
                )
        return self._moved(sources, found, [FIXED] * len(images) if replayed else placed)

    def _centre(self, sources: Sources) -> np.ndarray:
        return Grid.of(sources.images[self.reference]).centre

    def _unit(self, sources: Sources) -> str:
        return sources.images[self.reference].units[-1] or "pixels"

    def _placements(self, sources: Sources) -> list[Placement]:
        volumes, own = self.volumes, [number - 1 for number in self.guides.landmarks or {}]
        named_only = volumes.placement and not (volumes.register or volumes.refine)
        is_free = self.has_pass() and not named_only
        found = placements(
            volumes.placement, sources.images, self.reference, REGISTERED if is_free else FIXED, own
        )
        return found if self.has_pass() else [FIXED if p == REGISTERED else p for p in found]

    def _starts(self, sources: Sources) -> dict[int, Transform]:
        """Return the transforms that were given, in files or by landmarks."""
        centre, count = self._centre(sources), len(sources.images)
        others, starts = [index for index in range(count) if index != self.reference], {}
        if isinstance(self.saved, Movements):
            saved = list(self.saved.movements)
            if len(saved) == count and saved[self.reference].is_identity:
                del saved[self.reference]
            if len(saved) != len(others) or any(len(m.centre) != len(centre) for m in saved):
                raise FusionError(
                    f"The saved transforms do not fit these sources; give {len(others)} in "
                    f"{len(centre)}-D, one for each source but the reference."
                )
            starts = {i: replace(m, centre=centre) for i, m in zip(others, saved, strict=True)}
        for number, points in (self.guides.landmarks or {}).items():
            from napari_fusion.prepare.geometry.registration import fit_landmarks

            if number not in [index + 1 for index in others]:
                raise FusionError(
                    f"Landmarks cannot place source {number!r}; give the number, from 1, of a "
                    "source other than the reference."
                )
            name = label(sources.images[number - 1], number - 1)
            matrix = fit_landmarks(_paired(points, len(centre), name), name, self._unit(sources))
            starts[number - 1] = Transform(matrix, centre)
        return starts

    def _region(self, fixed: Image) -> dict[str, slice] | None:
        """Return the part of the reference that `fit_region` covers."""
        if self.volumes.fit_region is None:
            return None
        grid, count = Grid.of(fixed), len(fixed.space)
        if len(self.volumes.fit_region) != 2 * count:
            raise FusionError(f"fit_region must be two corners, of {count} coordinates each.")
        one, other = np.reshape(self.volumes.fit_region, (2, count))
        indices = apply(np.linalg.inv(grid.affine), one + corners((2,) * count) * (other - one))
        starts = np.clip(np.rint(indices.min(axis=0)), 0, grid.shape).astype(int)
        stops = np.clip(np.rint(indices.max(axis=0)) + 1, 0, grid.shape).astype(int)
        if (stops - starts).min() < 4:
            raise FusionError(
                "fit_region holds too little of the reference; give a larger box, in its world's "
                "coordinates and in the order z, y, x."
            )
        return dict(zip(fixed.space, map(slice, starts.tolist(), stops.tolist()), strict=True))

    def _moved(
        self, sources: Sources, found: Mapping[int, Transform], placed: list[Placement]
    ) -> Sources:
        images, unit = sources.images, self._unit(sources)
        others = [index for index in found if index != self.reference]
        for index in others:
            name, leader = label(images[index], index), placed[index]
            why = f", with {label(images[leader], leader)}" if isinstance(leader, int) else ""
            if found[index].is_identity and leader != REGISTERED:
                progress.note(f"Left {name} in place{why}")
            else:
                progress.note(f"Moved {name} by {found[index].describe(unit)}{why}")
        moved = _moved_back(sources, {index: found[index].matrix for index in others})
        grid, bends = Grid.of(images[self.reference]), [found[index].bend for index in found]
        pairs = zip(moved.images, bends, strict=True)
        details = {
            "transforms": Movements(tuple(found[i] for i in others), unit, self.reference),
            "registered": tuple(on_grid(m, grid, bend) if bend else m for m, bend in pairs),
        }
        if any(bends):
            place = partial(derived, units=images[self.reference].units)
            details["displacement"] = tuple(
                bend and place(bend.displacement(grid), value_unit=unit) for bend in bends
            )
            details["jacobian"] = tuple(bend and place(bend.jacobian(grid)) for bend in bends)
        return replace(moved, details={**moved.details, **details})


def _register(
    fixed: Image,
    moving: Image,
    start: np.ndarray | None,
    name: str,
    *,
    motion: str,
    region: Mapping[str, slice] | None,
) -> Transform:
    from napari_fusion.prepare.geometry.registration import register
    from napari_fusion.prepare.geometry.scan_levels import Subject

    whole, other = (Subject(image, kind_of_values(image)) for image in (fixed, moving))
    if region is None:
        return register(whole, other, motion, name, start)
    if start is None:  # A small part fits in many places.
        with progress.held_messages():
            start = register(whole, other, "rigid", name).matrix
    part = replace(whole, image=cropped(fixed, region))
    return replace(register(part, other, motion, name, start), centre=Grid.of(fixed).centre)


def _paired(points: object, count: int, name: str) -> np.ndarray:
    try:
        sets = np.array(points, float)
    except (ValueError, TypeError):
        sets = np.empty(0)
    if (
        sets.ndim != 3
        or sets.shape[::2] != (2, count)
        or not sets.size
        or not np.isfinite(sets).all()
    ):
        raise FusionError(
            f"The landmarks of {name} must be two equally long lists of points with {count} "
            "coordinates: the reference's, then its own."
        )
    return sets.swapaxes(0, 1)


def _moved_back(sources: Sources, matrices: Mapping[int, np.ndarray]) -> Sources:
    def move(index: int, image: Image) -> Image:
        if index not in matrices or image.space != sources.images[index].space:
            return image
        return derived(image, affine=np.linalg.solve(matrices[index], image.affine))

    images = tuple(move(*pair) for pair in enumerate(sources.images))
    return replace(sources, images=images, masks=tuple(move(*m) for m in enumerate(sources.masks)))


class RegisterCheck(ScanStep):
    """Warns of volumes that are plainly out of register, from a glance at a few of their planes."""

    def is_wanted(self) -> bool:
        images = self.given.images
        if self.moves or len(images) < 2 or not super().is_wanted():
            return False
        # Where the frames of reference differ, that has been said already.
        frames = set(filter(None, map(frame_of, images)))
        is_anatomy = self.has_scans or bool(self.volumes.windows)
        return is_anatomy and "Z" in images[0].axes and len(frames) < 2

    def measure(self, sources: Sources) -> Sources:
        if self.runner.memory < _GLANCE_BYTES:
            progress.note(
                "Whether the volumes are in register is not checked with so little memory."
            )
            return sources
        images, reference = sources.images, self.reference
        fixed, beside = Grid.of(images[reference]), partners(images)
        for index, image in enumerate(images):
            pair, own = (images[reference], image), Grid.of(image)
            if index == reference or (beside[index] is not None and frame_of(image)):
                continue
            overlaps = own.share_within(fixed) or fixed.share_within(own)
            if not (overlaps and all(map(_can_glance, pair))):
                continue
            if distance := self.runner.call(partial(_misfit, *pair)):
                progress.warn(
                    f"The anatomy of {label(image, index)} lies about {distance:.0f} "
                    f"{image.units[-1] or 'voxels'} from that of {label(pair[0], reference)}, so "
                    f"they are out of register; {ADD_REGISTER}."
                )
        return sources


def _can_glance(image: Image) -> bool:
    depth, chunk = image.sizes["Z"], image.pixels.chunks[image.axes.index("Z")]
    decoded = min(_GLANCED_PLANES * chunk, depth) * image.sizes["Y"] * image.sizes["X"]
    return min(Grid.of(image).shape) >= 8 and decoded <= _MOST_DECODED


def _misfit(*images: Image) -> float | None:
    from napari_fusion.prepare.geometry.registration import misfit
    from napari_fusion.prepare.geometry.scan_levels import Subject, first_volume

    subjects = []
    for image in map(first_volume, images):
        depth, *sides = image.shape
        k, j, i = math.ceil(depth / _GLANCED_PLANES), *(max(n // _GLANCED_SIDE, 1) for n in sides)
        planes = [image.pixels[z][::j, ::i].copy() for z in range(0, depth, k)]
        glance = derived(image, np.stack(planes), affine=image.affine @ np.diag([k, j, i, 1]))
        subjects.append(Subject(glance, kind_of_values(glance)))
    return misfit(*subjects)

"""Stacks of thick slices: where their slices lie, their common brightness, and their grid."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.slice_planes import SlicePlanes
from napari_fusion.core.sources import Sources
from napari_fusion.io.medical.sidecars import json_beside
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.scans.base import ScanStep
from napari_fusion.prepare.scans.brightness import find_brightness
from napari_fusion.prepare.scans.identity import label, modality_of

_THICK = 1.5  # Slices are thick if they lie this many pixels apart.
_OTHER_PLANE = 30  # Degrees.
# The header's fields that set an MRI's contrast, and the ratio within which they count as alike.
_TIMES = {"EchoTime": 1.3, "RepetitionTime": 2.0, "InversionTime": 1.3}


class StackMatching(ScanStep):
    """Notes where each stack's slices lie, and gives all the brightness of the first."""

    def is_wanted(self) -> bool:
        return self.volumes.thick_slices

    def describe(self, sources: Sources) -> Sources:
        images = sources.images
        self._check(sources)
        found, planes = sources.details.get("transforms"), []
        for index, image in enumerate(images):
            is_bent = isinstance(found, Movements) and found.of(index).bend is not None
            planes.append(replace(self._planes(image, index), is_bent=is_bent))
        if any(map(_is_thick, images)) and not _cross(images):
            progress.warn(
                "The stacks lie in one plane, so the result gains little detail through the "
                "slices; add a stack in another plane."
            )
        if times := _differing_times(images):
            progress.warn(
                f"The stacks differ in {' and '.join(times)}, so their contrasts differ and the "
                "result mixes them; give stacks of one sequence."
            )
        is_mixed = len({image.dtype for image in self.given.images}) > 1
        dtype = np.dtype(np.float32) if is_mixed else sources.dtype
        return replace(sources, dtype=dtype, slice_planes=tuple(planes))

    def measure(self, sources: Sources) -> Sources:
        sources = self.describe(sources)
        images, first = list(sources.images), sources.images[self.reference]
        for index, image in enumerate(sources.images):
            if index != self.reference and self.volumes.match_brightness:
                name = label(image, index)
                found = self.runner.call(partial(find_brightness, first, image))
                if sources.value_range is not None:  # A window's white stays white.
                    found = replace(found, most=sources.value_range[1])
                images[index] = found.applied_to(image, name)
        planes = tuple(
            replace(own, noise=self.runner.call(partial(_noise_of, image)))
            for own, image in zip(sources.slice_planes, images, strict=True)
        )
        return replace(sources, images=tuple(images), slice_planes=planes)

    def _check(self, sources: Sources) -> None:
        images, given = sources.images, self.volumes.slice_thickness
        if sources.stack is not None or len(images) < 2 or any("Z" not in m.axes for m in images):
            raise FusionError(
                "Thick slices are joined from two or more volumes; give each stack as an input, "
                "or name each with --series."
            )
        if len(kinds := sorted(set(filter(None, map(modality_of, images))))) > 1:
            raise FusionError(
                f"Thick slices must be of one kind, and these are {' and '.join(kinds)}; "
                "leave the odd one out, or use the preset ct-mri."
            )
        if self.layout.slice_axis is not None:
            raise FusionError("Thick slices are joined as volumes; leave slice_axis out.")
        if given is not None and len(given) not in (1, len(images)):
            raise FusionError(f"Give one slice_thickness, or one for each of {len(images)} stacks.")

    def _planes(self, image: Image, index: int) -> SlicePlanes:
        grid, given, name = Grid.of(image), self.volumes.slice_thickness, label(image, index)
        axis, unit = _slice_axis(grid), image.units[-1] or "units"
        numbering = np.linalg.inv(grid.affine)[axis]
        apart = 1 / float(np.linalg.norm(numbering[:-1]))
        if given is not None:
            thickness, origin = given[index % len(given)], "as given"
            if not apart / 20 <= thickness <= 8 * apart:
                raise FusionError(
                    f"A slice_thickness of {thickness:g} does not suit {name}, whose slices lie "
                    f"{apart:.3g} {unit} apart; give it in {unit}."
                )
        else:
            thickness, origin = _stated(image, "SliceThickness") or 0.0, "by its header"
            # A volume that was resampled can keep the header of what it was made from.
            if unit != "mm" or not apart / 4 <= thickness <= 4 * apart:
                thickness, origin = apart, "taken from their spacing"
        progress.note(
            f"The slices of {name} lie {apart:.3g} {unit} apart, and are {thickness:.3g} {unit} "
            f"thick, {origin}"
        )
        return SlicePlanes(numbering, grid.affine[:-1, axis], grid.shape[axis], thickness / apart)


def isotropic_grid(images: Sequence[Image], grid: Grid) -> Grid:
    """Return `grid` with cubic voxels, as small as the finest pixels of any stack."""
    size = min(float(np.sort(Grid.of(image).spacing)[:2].mean()) for image in images)
    own = float(grid.spacing.min())
    return grid.with_spacing([own if own < 1.01 * size else size])


def are_thick_stacks(images: Sequence[Image]) -> bool:
    """Say whether the headers show MRI stacks of one contrast, in different planes."""
    if not all("Z" in m.axes and modality_of(m) == "MR" and _is_thick(m) for m in images):
        return False
    return not _differing_times(images) and _cross(images)


def _differing_times(images: Sequence[Image]) -> list[str]:
    stated = {name: [_stated(image, name) for image in images] for name in _TIMES}
    if all(stated["EchoTime"]):  # A sequence with no inversion states none.
        stated["InversionTime"] = [time or 0.0 for time in stated["InversionTime"]]
    known = {name: [time for time in stated[name] if time is not None] for name in _TIMES}
    return [name for name, own in known.items() if own and max(own) > _TIMES[name] * min(own)]


def _is_thick(image: Image) -> bool:
    spacing = np.sort(Grid.of(image).spacing)
    return bool(spacing[-1] >= _THICK * spacing[-2])


def _slice_axis(grid: Grid) -> int:
    """NIfTI files may hold the slices along any axis. Of equals, the first is taken."""
    return int(np.argmax(grid.spacing > 0.99 * grid.spacing.max()))


def _noise_of(image: Image) -> float:
    """Estimate the noise in the tissue of a few slices, from their finest detail."""
    from napari_fusion.prepare.geometry.scan_levels import first_volume

    volume = first_volume(image)
    axis, details = _slice_axis(Grid.of(volume)), []
    for index in np.unique(np.linspace(0, volume.shape[axis] - 1, 7).astype(int)[1:-1]):
        # Every other pixel, since scanners filter and interpolate, which neighbours' noise shares.
        plane = volume.pixels[(*[slice(None)] * axis, int(index))][::2, ::2]
        detail = np.diff(np.diff(plane, 2, axis=0), 2, axis=1) / 6  # (Immerkær 1996)
        known = np.isfinite(detail)
        if known.any():
            middle = plane[1:-1, 1:-1][known]
            details.append(np.abs(detail[known][middle >= middle.mean() / 2]))
    found = np.concatenate([[], *details])
    return 1.4826 * float(np.median(found)) if found.size else 0.0


def _cross(images: Sequence[Image]) -> bool:
    rows = [np.linalg.inv(grid.affine)[_slice_axis(grid), :-1] for grid in map(Grid.of, images)]
    normals = [row / np.linalg.norm(row) for row in rows]
    limit = np.cos(np.radians(_OTHER_PLANE))
    return any(abs(one @ other) < limit for one, other in combinations(normals, 2))


def _stated(image: Image, name: str) -> float | None:
    """Return a number of the DICOM header, or of the JSON that dcm2niix puts beside a volume."""
    scan, paths = image.metadata.scan, image.metadata.paths
    with suppress(OSError, ValueError, LookupError, TypeError):
        if scan and scan.dataset:
            return float(scan.dataset.get(name))
        if scan and len(paths) == 1:
            value = float(json.loads(json_beside(Path(paths[0])).read_bytes())[name])
            return 1000 * value if name in _TIMES else value  # Its times are in seconds.
    return None

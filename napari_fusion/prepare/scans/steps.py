"""The steps that bring sources to one scale and one grid, where they state different ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.sources import Sources
from napari_fusion.io.medical.scan import is_sheared, is_singular
from napari_fusion.prepare.geometry.bends import Bend, on_grid
from napari_fusion.prepare.geometry.grids import Grid, has_geometry, in_units_of
from napari_fusion.prepare.geometry.resampling import repeated
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.scans import contrasts, identity, windows
from napari_fusion.prepare.scans.base import ScanStep
from napari_fusion.prepare.scans.bias import BiasCorrection
from napari_fusion.prepare.scans.bone import BoneLevels
from napari_fusion.prepare.scans.identity import label
from napari_fusion.prepare.scans.overlay import Overlay, emitting
from napari_fusion.prepare.scans.registering import RegisterCheck, Registration
from napari_fusion.prepare.scans.thick_slices import StackMatching, isotropic_grid

T = TypeVar("T")


class Placing(ScanStep):
    """Puts the sources in one world, and says if they may not belong together."""

    def is_wanted(self) -> bool:
        return self.given.stack is not None or super().is_wanted()

    def describe(self, sources: Sources) -> Sources:
        if sources.stack is not None:
            if (
                self.moves
                or self.volumes.bias_correction
                or self.volumes.spacing is not None
                or self.volumes.overlay in ("first", "last")
            ):
                raise FusionError(
                    "Registering, resampling and overlays need a list of sources; for the planes "
                    "of one stack, use --align."
                )
            return sources
        images = _in_one_world(sources.images, self.reference)
        identity.warn_of_other_patients(images)
        if not self.moves and (self.volumes.registration != "rigid" or self.volumes.fit_region):
            setting = "fit_region" if self.volumes.fit_region else "registration"
            progress.warn(f"{setting} moves nothing by itself; {identity.ADD_REGISTER}.")
        if not self.needs_windows(images):
            if not self.needs_grid(images):
                return sources
            if len({image.dtype for image in images}) > 1 and not self.volumes.thick_slices:
                raise FusionError(
                    "The sources' types differ; give each a window, or convert them to one."
                )
        if not self.moves:
            identity.warn_of_other_frames(images)
        placed = tuple(images)
        return replace(sources, images=placed, details={**sources.details, "originals": placed})


class Windowing(ScanStep):
    """Scales each source to 0..1. The planes of a stack share one window."""

    def is_wanted(self) -> bool:
        return bool(self.volumes.windows) if self.given.stack is not None else super().is_wanted()

    def has_pass(self) -> bool:
        return self.runner.remote or self._lone_window is not None

    def describe(self, sources: Sources) -> Sources:
        return self._windowed(sources, self._limits(sources))

    def measure(self, sources: Sources) -> Sources:
        window = self._lone_window
        chosen = windows.give_to_ct(window, sources.images, self.runner) if window else None
        limits = self._limits(sources, chosen)
        # Workers are sent the values, and Dask deadlocks on tasks started while it pickles others.
        for measured in limits if self.runner.remote else ():
            measured()
        return self._windowed(sources, limits)

    def _windowed(self, sources: Sources, limits: Sequence[windows.Limits]) -> Sources:
        if sources.stack is None:
            fused = [index for index in range(len(sources.images)) if index != self.coloured]
            finder = BoneLevels(sources.images, limits, fused, self.volumes.ct_source)
            sources = replace(sources, bone_levels=finder)
        if not limits:
            return sources
        images = tuple(map(windows.windowed, sources.images, limits))
        return replace(
            sources, images=images, dtype=np.dtype("f4"), value_range=(0.0, 1.0), blank=0.0
        )

    @property
    def _lone_window(self) -> windows.Window | None:
        """A lone window in Hounsfield units, which is meant for whichever scans are CT."""
        if len(self.volumes.windows) != 1 or self.given.stack is not None or not self.has_scans:
            return None
        window = windows.parse_window(self.volumes.windows[0])
        return window if window.kind == "hounsfield" else None

    def _limits(
        self, sources: Sources, chosen: list[windows.Window] | None = None
    ) -> list[windows.Limits]:
        images, specs = sources.images, self.volumes.windows
        if not self.needs_windows(images):
            return []
        if sources.stack is not None:
            if len(specs) > 1:
                raise FusionError("The planes of one stack share one window; give only one.")
            shared = windows.Limits(windows.parse_window(specs[0]), images, self.runner)
            return [shared] * len(images)
        return [
            windows.Limits(
                window, [images[i]], self.runner, label(images[i], i), self.volumes.ct_window
            )
            for i, window in enumerate(chosen or windows.assign_windows(specs, images))
        ]


class Regridding(ScanStep):
    """Resamples the sources and their masks to one grid."""

    def describe(self, sources: Sources) -> Sources:
        images, reference = list(sources.images), self.reference
        if not self.needs_grid(_in_one_world(images, reference)):
            return sources
        grid = self._common_grid(images)
        _check_overlap(images, reference, grid)
        if not all(grid.matches(Grid.of(image)) for image in images):
            progress.note(f"Resampling to a common grid of {' × '.join(map(str, grid.shape))}")
        found = sources.details.get("transforms")
        bends = [
            found.of(i).bend if isinstance(found, Movements) else None for i in range(len(images))
        ]
        masks = tuple(
            _mask_on_grid(mask, images[i], grid, bends[i]) for i, mask in enumerate(sources.masks)
        )
        # A volume stands for every time point of a 4-D partner.
        carried = {a: n for image in images for a, n in image.sizes.items() if a in "PTC"}
        images = [repeated(on_grid(m, grid, bends[i]), carried) for i, m in enumerate(images)]
        if self.has_scans:  # The result takes its header from the first source that is fused.
            step = next(filter(None, (image.metadata.time_step for image in images)), None)
            scan = identity.fused_scan([images[reference], *images])
            images[reference] = derived(images[reference], scan=scan, time_step=step)
        # These NaNs mark the end of a field of view.
        return replace(sources, images=tuple(images), masks=masks, blank=0.0)

    def _common_grid(self, images: Sequence[Image]) -> Grid:
        grid, spacing = Grid.of(images[self.reference]), self.volumes.spacing
        if self.volumes.grid == "finest":
            finest = min(map(Grid.of, images), key=lambda own: own.voxel_size)
            grid = finest if finest.voxel_size < 0.999 * grid.voxel_size else grid
        if images[self.reference].metadata.scan and is_sheared(grid.affine):
            grid = grid.unsheared()
        if self.volumes.grid == "union" and self.has_scans:
            with progress.held_messages():  # Scans that lie apart are out of register.
                _check_overlap(images, self.reference, grid)
        if spacing is not None:
            grid = grid.with_spacing(spacing)
        elif self.volumes.thick_slices:
            grid = isotropic_grid(images, grid)
        if self.volumes.grid == "union":
            return grid.extended_over([Grid.of(image) for image in images])
        return grid


class Overlaying(ScanStep):
    """Takes one source out of the fusion, to be painted over its result."""

    def describe(self, sources: Sources) -> Sources:
        if (index := self.coloured) is None:
            is_grey = self.volumes.overlay == "auto" and not self.volumes.colours
            if is_grey and 1 < len(emitting(self.given.images)) < len(self.given.images):
                progress.warn(
                    "Only one PET or SPECT can be shown in colour, so these are all blended in "
                    "grey as if they were anatomy; fuse each with the anatomy in a run of its own."
                )
            return sources
        source = sources.images[index]
        images = _without(sources.images, index)
        for image in images:
            if image.sizes != {axis: n for axis, n in source.sizes.items() if axis != "S"}:
                raise FusionError(
                    f"An overlay of shape {source.shape} does not fit anatomy of shape "
                    f"{image.shape}; give grey anatomy of its size, or set overlay to none."
                )
        progress.note(f"Showing {label(source, index)} in colour over the others")
        strength = sources.strengths[index] if sources.strengths else 1.0
        opacity = min(self.volumes.overlay_opacity * strength, 1.0)
        return replace(
            sources,
            images=images,
            masks=_without(sources.masks, index),
            strengths=_without(sources.strengths, index),
            tint=Overlay(source.pixels, source.axes, self.volumes.overlay_colours, opacity),
            details={**sources.details, "overlay": source},
        )


class Colouring(ScanStep):
    """Gives each fused source a colour of its own."""

    def is_wanted(self) -> bool:
        return bool(self.volumes.colours)

    def describe(self, sources: Sources) -> Sources:
        images = sources.images
        if sources.stack is not None or len(images) < 2 or any("S" in m.axes for m in images):
            raise FusionError("Colours need a list of two or more grey sources; give each a file.")
        colours = contrasts.colours_for(self.volumes.colours, len(images))
        given = [pair for pair in enumerate(self.given.images) if pair[0] != self.coloured]
        names = [contrasts.name_contrast(image, index) for index, image in given]
        legend = dict(zip(names, map(contrasts.as_hex, colours), strict=True))
        progress.note("Colours: " + contrasts.in_words(legend))
        palette = contrasts.ContrastTint.of(images, colours, sources.strengths, sources.tint)
        return replace(sources, tint=palette, details={**sources.details, "legend": legend})


SCAN_STEPS = (
    Placing,
    BiasCorrection,
    Registration,
    RegisterCheck,
    Windowing,
    StackMatching,
    Regridding,
    Overlaying,
    Colouring,
)


def _without(items: tuple[T, ...], index: int) -> tuple[T, ...]:
    return items[:index] + items[index + 1 :]


def _mask_on_grid(mask: Image, source: Image, grid: Grid, bend: Bend | None) -> Image:
    """Resample a mask that has its source's grid, or is a scan that states its own."""
    if mask.metadata.scan is None or mask.space != source.space:
        sizes = dict(zip(source.space, Grid.of(source).shape, strict=True))
        mask = derived(repeated(mask, sizes), affine=source.affine)
    return on_grid(mask, grid, bend, nearest=True, fill=0)


def _in_one_world(images: Sequence[Image], reference: int) -> list[Image]:
    """Return the images in common units. A bare array takes the place of a calibrated twin."""
    for index, image in enumerate(images):
        if is_singular(image.affine):
            raise FusionError(
                f"{_name(image, index)} has a singular affine, which gives its pixels no place; "
                "mend its scale or transform."
            )
    calibrated = [image for image in (images[reference], *images) if any(image.units)]
    if not calibrated:
        return list(images)
    like = calibrated[0]
    return [
        derived(image, affine=like.affine, units=like.units)
        if not has_geometry(image) and Grid.of(image).shape == Grid.of(like).shape
        else in_units_of(image, like)
        for image in images
    ]


def _check_overlap(images: Sequence[Image], reference: int, grid: Grid) -> None:
    for index, image in enumerate(images):
        own = Grid.of(image)
        share = max(own.share_within(grid), grid.share_within(own))
        if share == 0:
            other = reference if index != reference else int(index == 0)
            raise FusionError(
                f"{_name(image, index)} and {_name(images[other], other)} do not overlap in their "
                f"coordinates; {identity.ADD_REGISTER} to bring them together."
            )
        # Scans seldom have one field of view, and their users know it.
        if not image.metadata.scan and (outside := 1 - own.share_within(grid)) > 0.1:
            progress.note(
                f"About {outside:.0%} of {label(image, index)} lies outside the result; "
                "grid=union keeps it"
            )
        if not has_geometry(image) and any(other.metadata.scan for other in images):
            progress.warn(
                f"The place of {label(image, index)} in the patient is unknown, so its voxels "
                "are taken as 1 mm wide from the origin on; give it an affine."
            )


def _name(image: Image, index: int) -> str:
    return next(iter(image.metadata.paths), image.metadata.name or label(image, index))

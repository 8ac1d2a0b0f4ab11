"""How sources on different grids and scales are brought together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.settings import Settings, parameter
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.geometry import placement
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.movements import Movement, takes_transforms
from napari_fusion.prepare.geometry.resampling import repeated, resampled
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.scans import identity
from napari_fusion.prepare.scans.overlay import Overlay, overlay_index
from napari_fusion.prepare.scans.windows import Limits, assign_windows, parse_window, windowed

if TYPE_CHECKING:
    from napari_fusion.engine.runner import Runner

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Volumes(Settings):
    """How sources on different grids and intensity scales are brought together."""

    register: bool = parameter(False, "Find and undo the patient's movement between the scans.")
    registration: Literal["rigid", "affine"] = parameter(
        "rigid", "What registration may do: affine also scales and shears.", advanced=True
    )
    windows: tuple[str, ...] = parameter(
        (),
        "The intensity window of each source: auto, brain, soft-tissue, bone, lung, full, "
        "LEVEL/WIDTH, LOW:HIGH, or percentiles as in 1%:99%.",
    )
    grid: Literal["first", "finest"] = parameter(
        "first",
        "Whose grid the result has: the first source's, or the one with the smallest voxels.",
    )
    spacing: tuple[float, ...] | None = parameter(
        None,
        "Resample that grid to this spacing, in its own units: one number, or one for each of "
        "Z, Y and X.",
        minimum=1e-9,
        maximum=1e9,
        advanced=True,
    )
    overlay: Literal["auto", "none", "first", "last"] = parameter(
        "auto", "The source that is shown in colour over the others; auto takes a PET or SPECT."
    )
    overlay_colours: Literal["hot", "rainbow", "green"] = parameter(
        "hot", "The colours of the overlay.", advanced=True
    )
    overlay_opacity: float = parameter(
        0.7, "How much of the anatomy the overlay hides.", minimum=0, maximum=1, advanced=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for spec in self.windows:
            parse_window(spec)


def are_scans(images: Sequence[Image]) -> bool:
    """Say whether the sources are volumes of which any came from a medical file."""
    return any(source.metadata.scan and "Z" in source.axes for source in images)


def harmonise(sources: Sources, volumes: Volumes, guides: Guides, runner: Runner) -> Sources:
    """Bring the sources to one scale and one grid, where they state different ones."""
    saved = guides.transforms if takes_transforms(guides.transforms) else None
    if sources.stack is not None:
        return _harmonise_planes(sources, volumes, volumes.register or saved is not None, runner)
    if len({source.space for source in sources.images}) > 1:
        return sources  # Planes and volumes cannot be mixed, which the next step says.
    coloured = overlay_index(sources.images, volumes.overlay)
    reference = 1 if coloured == 0 else 0
    images = placement.in_one_world(sources.images, reference)
    identity.warn_of_other_patients(images)
    moves = volumes.register or saved is not None
    regrids = moves or volumes.spacing is not None or placement.differ_in_geometry(images)
    scans = any(image.metadata.scan for image in images)
    if not (regrids or scans or coloured is not None or _asks_for_windows(volumes, images)):
        return sources

    sources = replace(sources, images=tuple(images))
    if scans or coloured is not None or _asks_for_windows(volumes, images):
        sources = _with_windows(sources, volumes, runner)
    elif len({image.dtype for image in images}) > 1:
        raise FusionError("The sources' types differ; give each a window, or convert them to one.")
    movements: dict[int, Movement] = {}
    if moves:
        movements = placement.find_movements(images, reference, saved, volumes.registration, runner)
        details = {
            "transforms": placement.report_movements(images, reference, movements),
            "registered": tuple(
                placement.moved_back(image, movements.get(index))
                for index, image in enumerate(images)
            ),
        }
        sources = replace(sources, details={**sources.details, **details})
    else:
        identity.warn_of_other_frames(images)
    if regrids or scans:
        sources = _on_one_grid(sources, volumes, reference, movements)
    if scans:
        sources = _with_fused_header(sources, reference)
    return sources if coloured is None else _with_overlay(sources, volumes, coloured)


def _harmonise_planes(sources: Sources, volumes: Volumes, moves: bool, runner: Runner) -> Sources:
    """The planes of one stack have one grid, and share one window if they are given any."""
    if moves or volumes.spacing is not None or volumes.overlay in ("first", "last"):
        raise FusionError(
            "Registering, resampling and overlays need a list of sources; for the planes of one "
            "stack, use --align."
        )
    if not _asks_for_windows(volumes, sources.images):
        return sources
    if len(volumes.windows) > 1:
        raise FusionError("The planes of one stack share one window; give only one.")
    limits = Limits(parse_window(volumes.windows[0]), sources.images, runner)
    return _in_unit_range(sources, [windowed(source, limits) for source in sources.images])


def _asks_for_windows(volumes: Volumes, images: Sequence[Image]) -> bool:
    """8-bit pictures are windowed already, so the automatic window leaves them as they are."""
    if all(image.dtype == np.uint8 for image in images):
        return any(parse_window(spec).kind != "auto" for spec in volumes.windows)
    return bool(volumes.windows)


def _with_windows(sources: Sources, volumes: Volumes, runner: Runner) -> Sources:
    windows = assign_windows(volumes.windows, sources.images, runner)
    images = [
        windowed(image, Limits(window, [image], runner, identity.label(image, index)))
        for index, (image, window) in enumerate(zip(sources.images, windows, strict=True))
    ]
    return _in_unit_range(sources, images)


def _in_unit_range(sources: Sources, images: Sequence[Image]) -> Sources:
    float32 = np.dtype(np.float32)
    return replace(sources, images=tuple(images), dtype=float32, value_range=(0.0, 1.0))


def _on_one_grid(
    sources: Sources, volumes: Volumes, reference: int, movements: dict[int, Movement]
) -> Sources:
    images = [placement.moved_back(m, movements.get(i)) for i, m in enumerate(sources.images)]
    grid = placement.common_grid(images, reference, volumes.grid, volumes.spacing)
    placement.check_overlap(images, reference, grid)
    if not all(grid.matches(Grid.of(image)) for image in images):
        progress.note(f"Resampling to a common grid of {' × '.join(map(str, grid.shape))}")
    masks = [
        placement.mask_on_grid(mask, sources.images[index], movements.get(index), grid)
        for index, mask in enumerate(sources.masks)
    ]
    # A volume stands for every time point of a 4-D partner.
    carried = {a: n for image in images for a, n in image.sizes.items() if a in "PTC"}
    images = [repeated(resampled(image, grid), carried) for image in images]
    return replace(sources, images=tuple(images), masks=tuple(masks))


def _with_fused_header(sources: Sources, reference: int) -> Sources:
    """The result takes its header from the first source that is fused."""
    images = list(sources.images)
    steps = [source.metadata.time_step for source in images if source.metadata.time_step]
    images[reference] = derived(
        images[reference],
        scan=identity.fused_scan([images[reference], *images]),
        time_step=next(iter(steps), None),
    )
    return replace(sources, images=tuple(images))


def _with_overlay(sources: Sources, volumes: Volumes, index: int) -> Sources:
    """Take one source out of the fusion, to be painted over its result."""
    source = sources.images[index]
    images = _without(sources.images, index)
    for image in images:
        if image.sizes != {axis: n for axis, n in source.sizes.items() if axis != "S"}:
            raise FusionError(
                f"An overlay of shape {source.shape} does not fit anatomy of shape {image.shape}; "
                "give grey anatomy of its size, or set overlay to none."
            )
    progress.note(f"Showing {identity.label(source, index)} in colour over the others")
    strength = sources.strengths[index] if sources.strengths else 1.0
    opacity = min(volumes.overlay_opacity * strength, 1.0)
    return replace(
        sources,
        images=images,
        masks=_without(sources.masks, index),
        strengths=_without(sources.strengths, index),
        tint=Overlay(source.pixels, source.axes, volumes.overlay_colours, opacity),
        details={**sources.details, "overlay": source},
    )


def _without(items: tuple[T, ...], index: int) -> tuple[T, ...]:
    return items[:index] + items[index + 1 :]

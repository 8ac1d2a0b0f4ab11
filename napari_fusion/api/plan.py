"""`fuse`: from the user's arguments to a lazy result."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

from napari_fusion.api.fusion import Fusion, LeadIn
from napari_fusion.api.recipe import Input
from napari_fusion.api.recipe_files import with_saved_retouch
from napari_fusion.api.request import (
    check_guides,
    chosen_recipe,
    default_recipe,
    paths_of,
    with_guides,
    with_settings,
)
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import derived
from napari_fusion.engine.job import Job
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.methods.base import Method
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.inputs import limit_planes, open_inputs, split_sources
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.pipeline import prepare_sources, with_retouch, workspace_for
from napari_fusion.prepare.volumes import Volumes

_SMALLEST_TILE = 8


def fuse(
    sources: Any,
    method: str | Method | None = None,
    *,
    axes: str | None = None,
    tile: int | None = None,
    preset: str | None = None,
    recipe: Any = None,
    layout: Layout | None = None,
    corrections: Corrections | None = None,
    volumes: Volumes | None = None,
    guides: Guides | None = None,
    resources: Resources | None = None,
    **parameters: Any,
) -> Fusion:
    """Fuse a stack along Z, or a list of images across its sources.

    Pixels are fused when they are asked for. Only what fixes the result's grid and scale, such
    as alignment and registration, is worked out at once.

    Parameters
    ----------
    sources
        A path, an `Image` or any array, or a list of them.
    method
        A method's name or a method object. By default planes get "focus", and volumes the
        preset "ct-mri".
    axes
        The axes of the stack, or of each source of a list, such as "ZCYX".
    tile
        The side of a tile, which does not change the result. By default it follows from the
        memory budget and the store's chunks.
    preset, recipe
        In place of a method: the name of a job, or a `Recipe` or the path of a file with one.
    layout, corrections, volumes
        Groups of settings. One that is given replaces the preset's or the recipe's.
    guides
        Masks, calibration frames, saved transforms and retouching.
    resources
        Memory, threads, cluster and scratch space.
    **parameters
        The method's parameters, or single settings of the three groups.
    """
    if tile is not None and not (isinstance(tile, Integral) and tile >= _SMALLEST_TILE):
        raise FusionError(f"tile must be a whole number, {_SMALLEST_TILE} or more, not {tile!r}.")
    chosen = chosen_recipe(method, preset, recipe)
    guides = with_saved_retouch(guides or Guides(), recipe)
    axes = axes or (chosen.axes if chosen else None)
    images = open_inputs(sources, axes)
    groups = {"layout": layout, "corrections": corrections, "volumes": volumes}
    chosen = with_settings(chosen or default_recipe(images), groups, parameters)
    check_guides(chosen, guides)
    inputs = tuple(Input(image.axes, image.shape, str(image.dtype)) for image in images)
    chosen = replace(with_guides(chosen, guides), axes=axes, inputs=inputs, value_range=None)

    runner = Runner(resources)
    images = [
        derived(image, decoded_once(image.pixels, runner, image.axes))
        for image in limit_planes(images, chosen.layout, chosen.method)
    ]
    fused = split_sources(images, chosen.layout, chosen.method)
    prepared = prepare_sources(
        fused, chosen.layout, chosen.corrections, chosen.volumes, guides, runner
    )
    prepared = replace(prepared, paths=paths_of(images, guides))
    workspace = workspace_for(prepared, chosen.layout, runner, tile)
    job = Job(workspace, chosen.method, with_retouch(prepared, guides.retouch, chosen.layout))
    drifts = (
        chosen.method.gives_depth and not chosen.corrections.align and guides.transforms is None
    )
    lead_in = LeadIn([image.pixels for image in images], check_drift=drifts)
    return Fusion(job, chosen, images[0].axes, lead_in)

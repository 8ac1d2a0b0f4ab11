"""A request resolved from headers alone, and `fuse`, which runs one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.presets import find_preset
from napari_fusion.api.recipe import Input, Recipe, from_preset
from napari_fusion.api.request import Request, paths_in, request_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import held_messages
from napari_fusion.core.sources import Sources
from napari_fusion.engine.job import Job, LeadIn
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.methods import make_method
from napari_fusion.methods.base import Method
from napari_fusion.prepare.corrections import Corrections, warn_of_drift
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.inputs import check_inputs, limit_planes, split_sources
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.pipeline import Preparation, with_retouch, workspace_for
from napari_fusion.prepare.volumes import Volumes, are_scans


class Plan:
    """The sources, steps, grid and cost of a request. Making one checks it, and runs no pass.

    `outline` has the shapes and the estimate of the fusion to come, but not its pixels.
    `remarks` are the notes and warnings that the headers give cause for; a run says them itself.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        images = request.read()
        check_inputs(images)
        self.recipe = recipe = _recipe_for(request, images)
        self.runner = Runner(request.resources)
        self._images = [
            derived(image, decoded_once(image.pixels, self.runner, image.axes))
            for image in limit_planes(images, recipe.layout, recipe.method)
        ]
        self._sources = split_sources(self._images, recipe.layout, recipe.method)
        groups = (recipe.layout, recipe.corrections, recipe.volumes)
        self._preparation = Preparation(*groups, request.guides, self.runner)
        with held_messages() as self.remarks:
            described = self._preparation.describe(self._sources)
            self.outline = self._fusion(described, retouched=not self.will_crop)

    @property
    def will_crop(self) -> bool:
        """Whether aligning will make the result smaller than its outline."""
        corrections = self.recipe.corrections
        crops = corrections.align and corrections.borders == "crop"
        return crops and self.request.guides.transforms is None

    def run(self) -> Fusion:
        """Measure what the steps need, and return the lazy fusion."""
        return self._fusion(self._preparation.measure(self._sources), retouched=True)

    def _fusion(self, prepared: Sources, retouched: bool) -> Fusion:
        recipe, guides = self.recipe, self.request.guides
        prepared = replace(prepared, paths=paths_in([self._images, *vars(guides).values()]))
        workspace = workspace_for(prepared, recipe.layout, self.runner, self.request.tile)
        sources = with_retouch(prepared, guides.retouch if retouched else None, recipe.layout)
        is_aligned = recipe.corrections.align or guides.transforms is not None
        check = partial(warn_of_drift, sources, self.runner)
        lead_in = LeadIn(
            [image.pixels for image in self._images],
            check if recipe.method.gives_depth and not is_aligned else None,
        )
        return Fusion(Job(workspace, recipe.method, sources, lead_in), recipe, self._images[0].axes)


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
    """Fuse a stack along Z, or a list of images into one.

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
        The axes of the stack, or of each image of a list, such as "ZCYX".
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
    settings = {"layout": layout, "corrections": corrections, "volumes": volumes, **parameters}
    named = {"preset": preset, "recipe": recipe, "guides": guides, "resources": resources}
    return Plan(request_of(sources, method, axes=axes, tile=tile, **named, **settings)).run()


def default_recipe(images: Sequence[Image]) -> Recipe:
    """Return the recipe for inputs that came with none."""
    if len(images) > 1 and are_scans(tuple(images)):
        return from_preset(find_preset("ct-mri"))
    if len(images) > 1 and any(image.sizes.get("Z", 1) > 1 for image in images):
        # Only a medical format implies a window; other volumes keep their type and scale.
        return from_preset(find_preset("ct-mri")).updated({"windows": ()})
    return Recipe(make_method("focus"))


def _recipe_for(request: Request, images: Sequence[Image]) -> Recipe:
    """Return every setting of the run, with the record of its inputs and guides."""
    recipe = request.applied_to(request.recipe or default_recipe(images))
    given = tuple(name for name, guide in vars(request.guides).items() if guide is not None)
    for name in recipe.guides:
        if name not in given:
            raise FusionError(
                f"The recipe was made with {name.replace('_', ' ')}, which it does not hold; "
                "give the same again."
            )
    inputs = tuple(Input(image.axes, image.shape, str(image.dtype)) for image in images)
    return replace(recipe, axes=request.stated_axes, inputs=inputs, guides=given, value_range=None)

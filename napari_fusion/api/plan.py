"""A request resolved from headers alone, and `fuse`, which runs one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from napari_fusion.api.fusion import Fusion, pending, with_depth
from napari_fusion.api.recipe import GROUPS, Input, Recipe, product_version
from napari_fusion.api.replaying import (
    check_recalled,
    not_held,
    series_numbers,
    with_recorded_reading,
)
from napari_fusion.api.request import Request, guide_flag, paths_in, request_of
from napari_fusion.api.survey.deciding import (
    Latitude,
    are_frames,
    by_headers,
    decide,
    lie_alike,
    usual_kinds,
    warn_of,
)
from napari_fusion.api.survey.looking import Findings, look_at, unmoved
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import Message, held_messages, logging_to, note, tell, warn
from napari_fusion.core.settings import describe
from napari_fusion.core.sources import Sources
from napari_fusion.engine.job import Job, LeadIn
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.methods import make_method
from napari_fusion.methods.base import Method
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.frames.reading import evenly
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.inputs import check_inputs, limit_planes, split_sources
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.mosaic.inputs import as_fields, describes_mosaic, suggest_stitching
from napari_fusion.prepare.pipeline import Preparation, with_retouch, workspace_for
from napari_fusion.prepare.volumes import Volumes

_STACKS_LOOKED_AT = 5
_STITCHED = "Mosaic: the files are its fields, so they are stitched; stitch=false keeps them apart."
_FLATTENED = (
    "This is one scan, so its slices are taken for a focus stack and flattened to one picture. To "
    "fuse scans with each other, give two or more; for a projection, use the method max or mean."
)


class Plan:
    """The sources, steps, grid and cost of a request. Making one checks it, and runs no pass.

    `outline` has the shapes and the estimate of the fusion to come, but not its pixels.
    `remarks` are the notes and warnings that the headers give cause for; a run says them itself.
    `recipe` is what the headers decide; the survey may change it when the plan is run.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        request, is_recalled = with_recorded_reading(request)
        log: list[Message] = []
        with logging_to(log):
            images = request.read()
        check_inputs(images)
        with held_messages() as on_kind:
            if is_recalled:
                check_recalled(request, images)
            opened = tuple(images)
            start, images = _start_for(request, opened)
            self.recipe = recipe = _recipe_for(request, start, opened)
        self.runner = Runner(request.resources)
        self.runner.log += log
        images = [
            derived(image, decoded_once(image.pixels, self.runner, image.axes))
            for image in limit_planes(images, recipe.layout, recipe.method)
        ]
        with logging_to(self.runner.log):
            sources = split_sources(images, recipe.layout, recipe.method)
        self._opening = on_kind
        if _flattens_a_scan(request, recipe, sources):
            self._opening.append((warn, _FLATTENED))
        self._setup = _Setup(opened, images, sources, request.guides, self.runner, request.tile)
        self._preparation = self._setup.preparation(recipe)
        with held_messages() as remarks:
            described = self._preparation.describe(sources)
            self.outline = self._setup.fusion(recipe, described, retouched=not self.will_crop)
        self.remarks = self._opening + remarks
        self._owes_depth = request.recipe is None and are_frames(sources, recipe)
        self._is_surveyed = self._owes_depth and set(recipe.choices) <= {_STITCHED}
        if self._owes_depth:
            with_depth(self.outline)
        fixed = request.fixed_settings() | (set() if lie_alike(sources) else {"align"})
        self._latitude = Latitude(fixed, self._setup.is_aligned(recipe), request.usual_kinds)

    @property
    def will_crop(self) -> bool:
        """Whether aligning or stitching will give the result another size than its outline."""
        corrections = self.recipe.corrections
        crops = corrections.align and corrections.borders == "crop"
        if self.recipe.layout.stitch:
            return True
        return crops and self.request.guides.transforms is None

    def findings(self) -> Findings | None:
        """Read the survey's sample, and return what it shows; None if there is no survey."""
        return self._setup.look() if self._is_surveyed else None

    def surveyed(self) -> "Plan":
        """Return the plan with the survey's choices in its recipe, outline and remarks."""
        if not self._is_surveyed:
            return self
        plan, setup = copy(self), self._setup
        with held_messages() as choices:
            plan.recipe = recipe = setup.decided(self.recipe, self._latitude)
        plan.remarks = [*self.remarks, *choices]
        with held_messages():
            described = setup.preparation(recipe).describe(setup.sources)
            chosen = setup.fusion(recipe, described, retouched=not self.will_crop)
        plan.outline = with_depth(chosen)
        return plan

    def run(self) -> Fusion:
        """Measure what the steps need, and return the lazy fusion.

        The survey waits for the first pixel, unless a step that the user asked for reads anyway.
        """
        with logging_to(self.runner.log):
            return self._run()

    def _run(self) -> Fusion:
        tell(self._opening)
        setup, recipe = self._setup, self.recipe
        if not self._is_surveyed:
            prepared = self._preparation.measure(setup.sources)
            fusion = setup.fusion(recipe, prepared, retouched=True, checked=True)
            return with_depth(fusion) if self._owes_depth else fusion
        choose = partial(setup.chosen_fusion, recipe, self._latitude)
        if self._preparation.has_pass(setup.sources):
            return with_depth(choose())
        prepared = self._preparation.measure(setup.sources)
        outline = setup.fusion(recipe, prepared, retouched=True)
        return with_depth(pending(outline, partial(_once, choose, self.remarks)))


@dataclass(eq=False)
class _Setup:
    """The opened inputs of a request, which any recipe can be run on. It can be pickled."""

    opened: tuple[Image, ...]
    images: list[Image]  # As far as they are fused, and decoded only once.
    sources: Sources
    guides: Guides
    runner: Runner
    tile: int | None
    _found: Memo = field(default_factory=Memo)

    def preparation(self, recipe: Recipe) -> Preparation:
        groups = (recipe.layout, recipe.corrections, recipe.volumes)
        return Preparation(*groups, self.guides, self.runner)

    def look(self) -> Findings:
        return self._found.get("findings", partial(look_at, self.sources, self.runner))

    def is_aligned(self, recipe: Recipe) -> bool:
        """Say whether saved transforms move the frames. A mosaic's move its fields."""
        return self.guides.transforms is not None and not recipe.layout.stitch

    def decided(self, recipe: Recipe, latitude: Latitude) -> Recipe:
        chosen = decide(self.look(), recipe, latitude)
        return replace(chosen, choices=recipe.choices + chosen.choices)

    def chosen_fusion(self, recipe: Recipe, latitude: Latitude) -> Fusion:
        findings, recipe = self.look(), self.decided(recipe, latitude)
        prepared = self.preparation(recipe).measure(self.sources)
        details: dict[str, Any] = {"survey": findings.as_details(), "choices": recipe.choices}
        if self.guides.transforms is None:
            details["transforms"] = unmoved(self.sources)
        prepared = replace(prepared, details={**details, **prepared.details})
        return self.fusion(recipe, prepared, retouched=True)

    def fusion(
        self, recipe: Recipe, prepared: Sources, retouched: bool, checked: bool = False
    ) -> Fusion:
        guides, layout = self.guides, recipe.layout
        prepared = replace(
            prepared, inputs=self.opened, paths=paths_in([self.images, *vars(guides).values()])
        )
        workspace = workspace_for(prepared, layout, self.runner, self.tile)
        sources = with_retouch(prepared, guides.retouch if retouched else None, layout)
        checks = checked and recipe.method.gives_depth and are_frames(self.sources, recipe)
        lead_in = LeadIn(
            [image.pixels for image in self.images],
            partial(self._check, recipe) if checks else None,
        )
        methods = recipe.methods_for(sources.images[0].sizes.get("C", 1))
        job = Job(workspace, recipe.method, sources, lead_in, channel_methods=methods)
        return Fusion(job, recipe, self.images[0].axes)

    def _check(self, recipe: Recipe) -> None:
        warn_of(self.look(), recipe, self.is_aligned(recipe))


def _once(choose: Callable[[], Fusion], said: list[Message]) -> Fusion:
    """Choose and prepare, without repeating what the headers gave cause to say."""
    with held_messages() as messages:
        fusion = choose()
    tell(message for message in messages if message not in said)
    return fusion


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
        A method's name or a method object. By default the preset "auto" looks at a sample of
        the sources when the first pixel is needed, and chooses; see `Fusion.recipe.choices`.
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


def as_one_batch(request: Request, stacks: Sequence[Request]) -> Request:
    """Return `request` with the kind that most of a few `stacks` have in each channel.

    A stack that is fused with it gets those kinds, unless it plainly differs.
    """
    if request.recipe is not None:
        return request
    found = []
    for index in evenly(len(stacks), _STACKS_LOOKED_AT):
        # A stack that cannot be read says so when its turn comes.
        with held_messages(), suppress(FusionError, OSError):
            found.append(Plan(stacks[index]).findings())
    votes = [findings for findings in found if findings]
    if len(votes) == 1 and all(channel.is_empty for channel in votes[0].channels):
        return request  # One empty well says nothing of the others.
    return replace(request, usual_kinds=usual_kinds(votes))


def default_recipe(images: Sequence[Image]) -> Recipe:
    """Return the recipe that inputs which came with none start from."""
    with held_messages():
        return by_headers(images, {})


def _start_for(request: Request, images: Sequence[Image]) -> tuple[Recipe, list[Image]]:
    """Return the recipe that the user's settings change, and the images as they are fused."""
    names = describe(Layout).keys() | {"layout"}
    of_layout = replace(request, settings={n: v for n, v in request.settings.items() if n in names})
    layout = of_layout.applied_to(request.recipe or default_recipe([])).layout
    is_free = "stitch" not in request.fixed_settings()
    is_chosen = is_free and request.recipe is None and describes_mosaic(images)
    if not (layout.stitch or is_chosen or (is_free and layout.field_grid)):
        if is_free:
            suggest_stitching(images)
        return request.recipe or by_headers(images, request.settings), list(images)
    fields = as_fields(images, layout)
    start = request.recipe or by_headers(fields, request.settings)
    is_flat = len(fields) == 1 and "Z" not in fields[0].axes and layout.channels != "sources"
    if request.recipe is None and is_flat and request.settings.keys() <= _not_of_method(start):
        start = replace(start, method=make_method("mean"))  # Which leaves one plane as it is.
    if is_chosen:
        note(_STITCHED)
        start = replace(start, choices=(_STITCHED,))
    return replace(start, layout=replace(start.layout, stitch=True)), fields


def _flattens_a_scan(request: Request, recipe: Recipe, sources: Sources) -> bool:
    """Say whether a lone scan is fused along Z, though no method for stacks was asked for."""
    is_scan = sources.stack is not None and sources.stack.metadata.scan is not None
    if request.recipe is None:
        return is_scan and request.settings.keys() <= _not_of_method(recipe)
    return is_scan and request.recipe.volumes != Volumes() and not request.recipe.inputs


def _not_of_method(recipe: Recipe) -> set[str]:
    return {*GROUPS, *recipe.parameters()} - describe(type(recipe.method)).keys()


def _recipe_for(request: Request, start: Recipe, images: Sequence[Image]) -> Recipe:
    """Return every setting of the run, with the record of its inputs and guides."""
    recipe = request.applied_to(start)
    if start.made_by not in (None, product_version()):
        maker = f"napari-fusion {start.made_by}" if start.made_by else "an earlier napari-fusion"
        note(
            f"The recipe was made by {maker}. Every setting is honoured, but this version's "
            "result can differ a little."
        )
    given = tuple(name for name, guide in vars(request.guides).items() if guide is not None)
    for name in recipe.guides:
        if name not in given:
            flag = "" if name == "landmarks" else f"with {guide_flag(name)} or "
            raise FusionError(
                f"The recipe was made with {name.replace('_', ' ')}, which it does not hold; "
                f"give the same again, {flag}in Guides."
            )
    return replace(
        recipe,
        axes=request.stated_axes,
        inputs=tuple(Input(image.axes, image.shape, str(image.dtype)) for image in images),
        guides=given,
        series=series_numbers(request),
        needs=not_held(request),
        value_range=None,
        made_by=None,
        choices=recipe.choices if recipe == start or request.recipe is None else (),
    )

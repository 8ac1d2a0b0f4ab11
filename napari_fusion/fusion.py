"""`fuse` and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

from napari_fusion import heights
from napari_fusion.engine.arrangement import Arrangement
from napari_fusion.engine.job import Job, Workspace
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.outputs import FusedOutput, MapOutput, tile_cache
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decode_all, decoded_once
from napari_fusion.errors import FusionError, unknown_name
from napari_fusion.estimate import Estimate, estimate
from napari_fusion.image import Image, derived, transposed
from napari_fusion.io.mesh import Mesh
from napari_fusion.methods.base import Method
from napari_fusion.pixels import Pixels
from napari_fusion.prepare.corrections import Corrections, warn_of_drift
from napari_fusion.prepare.framing import crop_sources, reduce_sources
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.members import find_reference, limit_planes, open_inputs, split_members
from napari_fusion.prepare.pipeline import prepare_sources, with_retouch
from napari_fusion.prepare.volumes import Volumes
from napari_fusion.recipe import Input, Recipe
from napari_fusion.recipe_files import with_saved_retouch
from napari_fusion.request import (
    check_guides,
    chosen_recipe,
    default_recipe,
    paths_of,
    with_guides,
    with_settings,
)
from napari_fusion.sources import Sources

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
    """Fuse a stack along Z, or a list of images across its members.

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
        The axes of the stack, or of each member of a list, such as "ZCYX".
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
    members = split_members(images, chosen.layout, chosen.method)
    prepared = prepare_sources(
        members, chosen.layout, chosen.corrections, chosen.volumes, guides, runner
    )
    prepared = replace(prepared, paths=paths_of(images, guides))
    workspace = _workspace(prepared, chosen.layout, runner, tile)
    job = Job(workspace, chosen.method, with_retouch(prepared, guides.retouch, chosen.layout))
    drifts = (
        chosen.method.gives_depth and not chosen.corrections.align and guides.transforms is None
    )
    lead_in = _LeadIn([image.pixels for image in images], check_drift=drifts)
    return Fusion(job, chosen, images[0].axes, lead_in)


class Fusion:
    """The lazy result of `fuse`. Its images compute only the tiles that are read."""

    def __init__(self, job: Job, recipe: Recipe, order: str, lead_in: _LeadIn) -> None:
        self._job, self._recipe, self._order, self._lead_in = job, recipe, order, lead_in
        self._before = partial(lead_in.run, job)
        self._kept = tile_cache(job)

    @cached_property
    def image(self) -> Image:
        """The fused image, in the sources' type and scale."""
        members = self.sources.members
        profiles = (m.metadata.icc_profile for m in members if m.metadata.icc_profile)
        return self._wrap(
            FusedOutput(self._job, "image", self._before, self._kept),
            value_range=self.sources.value_range or members[0].metadata.value_range,
            exif=members[0 if self._recipe.corrections.align else len(members) // 2].metadata.exif,
            icc_profile=None if self.sources.tint else next(profiles, None),
        )

    @cached_property
    def weights(self) -> Image:
        """Each source's weight at the finest level. The first axis numbers the sources."""
        return self.map("weights")

    @cached_property
    def depth(self) -> Image | None:
        """The fractional, 0-based index of the sharpest source; None where it means nothing."""
        return self._depth_map("depth", len(self.sources.members) - 1)

    @cached_property
    def confidence(self) -> Image | None:
        """From 0, where nothing is in focus, to 1; None where it means nothing."""
        return self._depth_map("confidence", 1)

    @property
    def recipe(self) -> Recipe:
        """The settings, enough to repeat the run."""
        return replace(self._recipe, value_range=self._job.value_range)

    @property
    def levels(self) -> int:
        """How many levels `map` can show. Asking runs the coarse pass."""
        return self._job.plan(next(self._job.arrangement.positions())).levels

    @property
    def details(self) -> Mapping[str, Any]:
        """Findings, such as transforms or an energy history; a list where scenes differ."""
        return _Details(self._job)

    @property
    def sources(self) -> Sources:
        return self._job.sources

    def map(self, name: str, level: int = 0) -> Image:
        """Return one of the method's maps for each source, at full size whatever its level."""
        method, stack = self._job.method, self.sources.stack
        if name not in method.maps:
            raise unknown_name(f"map of {method.name} called", name, method.maps)
        if level != 0 and level not in range(self.levels):
            raise FusionError(f"There is no level {level}; choose from 0 to {self.levels - 1}.")
        pixels = MapOutput(self._job, name, level, self._before)
        image = self._wrap(pixels, **_map_metadata((0.0, 1.0) if name == "weights" else None))
        if "Z" in image.axes:
            return image
        planes = derived(image, axes=image.axes.replace("N", "Z"))
        if stack is None:
            return planes
        affine = planes.affine.copy()
        affine[0, 0], affine[0, -1] = stack.affine[0, 0] or stack.spacing[0], stack.affine[0, -1]
        return derived(
            planes, affine=affine, units=stack.units, z_positions=stack.metadata.z_positions
        )

    def heights(self, z_step: float | None = None) -> Image:
        """Return the depth in physical units; `z_step` overrides the stack's own."""
        return heights.heights(self, z_step)

    def surface(self, max_side: int = 512, *, z_step: float | None = None) -> Mesh:
        """Return the heights as a textured mesh with at most `max_side` vertices a side."""
        return heights.surface(self, max_side, z_step=z_step)

    def estimate(self) -> Estimate:
        """Return the tiles, memory, temporary space and output size, without fusing."""
        return estimate(self._job, self._lead_in.inputs)

    def _depth_map(self, name: str, highest: float) -> Image | None:
        if not self._job.method.gives_depth:
            return None
        pixels = FusedOutput(self._job, name, self._before, self._kept)
        return self._wrap(pixels, **_map_metadata((0.0, float(max(highest, 1)))))

    def _wrap(self, pixels: FusedOutput | MapOutput, **metadata: Any) -> Image:
        image = derived(
            self.sources.members[0],
            pixels,
            pixels.axes,
            paths=self.sources.paths,
            z_positions=None,
            recipe=replace(self._recipe, value_range=self._job.known_range).to_json(),
            **metadata,
        )
        # The user's own order, as far as it covers the result's axes.
        if set(image.axes) <= set(f"N{self._order}S"):
            return transposed(image, "".join(dict.fromkeys(f"N{self._order}S")))
        return image

    def __repr__(self) -> str:
        return f"<Fusion {self._job.method.name} of {len(self.sources.members)} sources>"


def _map_metadata(value_range: tuple[float, float] | None) -> dict[str, Any]:
    return {"value_range": value_range, "value_unit": None, "icc_profile": None, "exif": None}


class _Details(Mapping[str, Any]):
    """The findings of the preparation and, planned only when they are asked for, of the rules."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @cached_property
    def _of_rules(self) -> dict[str, Any]:
        positions = list(self._job.arrangement.positions())
        self._job.plan_all(positions)
        found = [self._job.plan(position).details for position in positions]
        return dict(found[0]) if len(found) == 1 else {n: [f[n] for f in found] for n in found[0]}

    def __getitem__(self, name: str) -> Any:
        prepared = self._job.sources.details
        return prepared[name] if name in prepared else self._of_rules[name]

    def __iter__(self) -> Any:
        return iter({**self._job.sources.details, **self._of_rules})

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(frozen=True)
class _LeadIn:
    """What precedes fusing everything, and is not worth doing for a few tiles."""

    inputs: Sequence[Pixels] = ()
    check_drift: bool = False

    def run(self, job: Job) -> None:
        job.workspace.findings.get("lead-in", partial(self._run, job))

    def _run(self, job: Job) -> None:
        if job.tiles_per_scene > 1:
            decode_all(self.inputs, job.runner)
        if self.check_drift:
            job.runner.call(partial(warn_of_drift, job.sources, job.runner))


def _workspace(sources: Sources, layout: Layout, runner: Runner, tile: int | None) -> Workspace:
    member = sources.members[0]
    if layout.slice_axis is not None and "Z" not in member.axes:
        raise FusionError("Only volumes can be fused slice by slice; leave slice_axis out.")
    reference = find_reference(member, layout.reference_channel)
    arrangement = Arrangement.of(member, layout.channels == "joint", reference, layout.slice_axis)
    return Workspace(sources, arrangement, runner, tile)


def refit(fusion: Fusion, method: Method | None = None, guides: Guides | None = None) -> Fusion:
    """Fuse the same prepared sources with another method or another retouch.

    Passes that still hold are not run again. Of `guides`, only the retouch is looked at.
    """
    job, recipe = fusion._job, fusion._recipe
    sources = job.sources
    if guides is not None:
        sources = with_retouch(sources, guides.retouch, recipe.layout)
        others = tuple(name for name in recipe.guides if name != "retouch")
        recipe = replace(recipe, guides=others + ("retouch",) * (guides.retouch is not None))
    method = method or job.method
    job = Job(job.workspace, method, sources, job.rules if method == job.method else None)
    return Fusion(job, replace(recipe, method=method), fusion._order, fusion._lead_in)


def overview(fusion: Fusion, factor: int) -> Fusion:
    """Return the fusion of the sources reduced by `factor`; a thick Z axis is reduced less."""
    job, member = fusion._job, fusion.sources.members[0]
    factors = {"Y": factor, "X": factor}
    if "Z" in member.axes:
        thickness = member.spacing[0] / min(member.spacing[1:])
        factors["Z"] = min(factor, 2 ** max(0, math.floor(math.log2(factor / thickness))))
    sources = reduce_sources(fusion.sources, factors)
    # Kept with the parent's, so that the overviews of a refit reuse their passes too.
    workspace = job.workspace.overviews.get(
        factor, lambda: _variant(fusion, sources)._job.workspace
    )
    rules = job.rules.get(("overview", factor), Memo)
    return Fusion(
        Job(workspace, job.method, sources, rules), fusion._recipe, fusion._order, _LeadIn()
    )


def excerpt(fusion: Fusion, sides: Mapping[str, slice]) -> Fusion:
    """Return the fusion of a part alone, which needs no pass over the rest."""
    return _variant(fusion, crop_sources(fusion.sources, sides))


def afresh(fusion: Fusion) -> Fusion:
    """Return the same fusion with none of its passes run, for timing it."""
    return _variant(fusion, fusion.sources)


def runner_of(fusion: Fusion) -> Runner:
    return fusion._job.runner


def value_range(fusion: Fusion) -> tuple[float, float]:
    """Return the sources' black and white, measuring them if need be."""
    return fusion._job.workspace.value_range


def _variant(fusion: Fusion, sources: Sources) -> Fusion:
    job = fusion._job
    sources = replace(sources, value_range=job.known_range or sources.value_range)
    workspace = _workspace(sources, fusion._recipe.layout, job.runner, job.workspace.tile)
    return Fusion(Job(workspace, job.method, sources), fusion._recipe, fusion._order, _LeadIn())

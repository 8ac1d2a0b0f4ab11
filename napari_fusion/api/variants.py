"""Fusions that share another's prepared sources, for previews and comparisons."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_fusion.api.fusion import Fusion
from napari_fusion.core.sources import Sources
from napari_fusion.engine.job import Job
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.runner import Runner
from napari_fusion.methods.base import Method
from napari_fusion.prepare.framing import crop_sources, reduce_sources
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.pipeline import with_retouch, workspace_for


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
    rules = job.rules if method == job.method else None
    recipe = replace(recipe, method=method, choices=recipe.choices if rules else ())
    if method.name != job.method.name:
        recipe = recipe.updated({"channel_methods": ()})
    methods = recipe.methods_for(len(job.channel_methods))
    job = Job(job.workspace, method, sources, job.lead_in, rules, methods)
    return Fusion(job, recipe, fusion._order)


def overview(fusion: Fusion, factor: int) -> Fusion:
    """Return the fusion of the sources reduced by `factor`; a thick Z axis is reduced less."""
    job, source = fusion._job, fusion.sources.images[0]
    factors = {"Y": factor, "X": factor}
    if "Z" in source.axes:
        thickness = source.spacing[0] / min(source.spacing[1:])
        factors["Z"] = min(factor, 2 ** max(0, math.floor(math.log2(factor / thickness))))
    sources = reduce_sources(fusion.sources, factors)
    # Kept with the parent's, so that the overviews of a refit reuse their passes too.
    workspace = job.workspace.overviews.get(
        factor, lambda: _variant(fusion, sources)._job.workspace
    )
    rules = job.rules.get(("overview", factor), Memo)
    job = Job(workspace, job.method, sources, None, rules, job.channel_methods)
    return Fusion(job, fusion._recipe, fusion._order)


def excerpt(fusion: Fusion, sides: Mapping[str, slice]) -> Fusion:
    """Return the fusion of a part alone, which needs no pass over the rest."""
    return _variant(fusion, crop_sources(fusion.sources, sides), sides.get("C", slice(None)))


def afresh(fusion: Fusion) -> Fusion:
    """Return the same fusion with none of its passes run, for timing it."""
    return _variant(fusion, fusion.sources)


def altered(fusion: Fusion, **changes: Any) -> Fusion:
    """Return the fusion with other fields in its prepared `Sources`, such as no tint."""
    return _variant(fusion, replace(fusion.sources, **changes))


def awaits_pass(fusion: Fusion, sides: Mapping[str, slice]) -> bool:
    """Say whether fusing a part must wait for a coarse pass over its whole scene."""
    job = fusion._job
    position = next(job.arrangement.positions(sides))
    scene = job.workspace.scene(position, None)
    return job.rules.peek(position) is None and job.method_at(position).stored_values(scene) > 0


def runner_of(fusion: Fusion) -> Runner:
    return fusion._job.runner


def value_range(fusion: Fusion) -> tuple[float, float]:
    """Return the sources' black and white, measuring them if need be."""
    return fusion._job.workspace.value_range


def _variant(fusion: Fusion, sources: Sources, channels: slice = slice(None)) -> Fusion:
    job = fusion._job
    sources = replace(sources, value_range=job.known_range or sources.value_range)
    workspace = workspace_for(sources, fusion._recipe.layout, job.runner, job.workspace.tile)
    methods, recipe = job.channel_methods[channels], fusion._recipe
    recipe = recipe.updated({"channel_methods": [method.name for method in methods]})
    return Fusion(
        Job(workspace, job.method, sources, channel_methods=methods), recipe, fusion._order
    )

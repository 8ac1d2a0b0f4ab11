"""The steps from opened inputs to sources that the engine can fuse."""

from dataclasses import dataclass, replace
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.engine.arrangement import Arrangement
from napari_fusion.engine.job import Workspace
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.colour import match_samples
from napari_fusion.prepare.corrections import Corrections, correct
from napari_fusion.prepare.forecasting import forecasting
from napari_fusion.prepare.framing import limit_region, limit_slices
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.inputs import check_alike, find_reference
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.masks import attach_masks
from napari_fusion.prepare.volumes import Volumes, harmonise


@dataclass(frozen=True)
class Preparation:
    """The steps that settings and guides ask for."""

    layout: Layout
    corrections: Corrections
    volumes: Volumes
    guides: Guides
    runner: Runner

    def describe(self, sources: Sources) -> Sources:
        """Return the sources' grid and type after the steps, from headers alone."""
        with forecasting():
            return self.measure(sources)

    def measure(self, sources: Sources) -> Sources:
        """Return the prepared sources, running the passes that the steps need."""
        groups = (self.layout, self.corrections, self.volumes)
        return prepare_sources(sources, *groups, self.guides, self.runner)


def prepare_sources(
    sources: Sources,
    layout: Layout,
    corrections: Corrections,
    volumes: Volumes,
    guides: Guides,
    runner: Runner,
) -> Sources:
    given = sources.images
    sources = attach_masks(sources, guides.masks, runner)
    sources = correct(sources, corrections, guides, runner)
    corrected = sources
    sources = harmonise(sources, volumes, guides, runner)
    check_alike(sources.images, "size")
    if sources.dtype == corrected.dtype and sources.value_range is None:
        check_alike(given, "type")
    if any(new is not old for new, old in zip(sources.images, corrected.images, strict=False)):
        sources = replace(sources, blank=0.0)  # Those NaNs mark the end of a field of view.
    if layout.value_range is not None:
        sources = replace(sources, value_range=(layout.value_range[0], layout.value_range[1]))
    return limit_region(limit_slices(match_samples(sources), layout.z_range), layout.region)


def with_retouch(sources: Sources, guide: Any, layout: Layout) -> Sources:
    labels: Image | None = None
    if guide is not None:
        from napari_fusion.prepare.retouch import load_retouch

        labels = load_retouch(guide, sources, layout)
    return replace(sources, retouch=labels)


def workspace_for(sources: Sources, layout: Layout, runner: Runner, tile: int | None) -> Workspace:
    source = sources.images[0]
    if layout.slice_axis is not None and "Z" not in source.axes:
        raise FusionError("Only volumes can be fused slice by slice; leave slice_axis out.")
    reference = find_reference(source, layout.reference_channel)
    arrangement = Arrangement.of(source, layout.channels == "joint", reference, layout.slice_axis)
    return Workspace(sources, arrangement, runner, tile)

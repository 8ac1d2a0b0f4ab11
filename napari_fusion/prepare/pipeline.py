"""The steps from opened inputs to sources that the engine can fuse."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import Message, held_messages, tell
from napari_fusion.core.sources import Sources
from napari_fusion.engine.arrangement import Arrangement
from napari_fusion.engine.job import Workspace
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.colour import match_samples
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.frames.calibration import Calibration
from napari_fusion.prepare.frames.exposure import ExposureMatching
from napari_fusion.prepare.frames.hot_pixels import HotPixelRemoval
from napari_fusion.prepare.frames.sorting import Sorting
from napari_fusion.prepare.framing import limit_region, limit_slices
from napari_fusion.prepare.geometry.alignment import Alignment, Warping
from napari_fusion.prepare.geometry.transforms import Transforms, load_transforms
from napari_fusion.prepare.guides import Guides, Labels
from napari_fusion.prepare.inputs import check_alike, find_reference
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.masks import Masking
from napari_fusion.prepare.retouch import load_retouch
from napari_fusion.prepare.scans.steps import SCAN_STEPS
from napari_fusion.prepare.step import Step
from napari_fusion.prepare.volumes import Volumes


class _FrameCheck(Step):
    """Refuses sources that the corrections of frames cannot work on."""

    def is_wanted(self) -> bool:
        asked, guides = self.corrections, self.guides
        given = (asked.reference_frame, guides.flat_field, guides.dark_frame)
        wishes = (asked.align, asked.match_exposure, asked.hot_pixels, asked.sort_frames)
        return any((*wishes, *(g is not None for g in given), isinstance(self.saved, Transforms)))

    def describe(self, sources: Sources) -> Sources:
        count, reference = len(sources.images), self.corrections.reference_frame
        if any("Z" in source.axes for source in sources.images):
            raise FusionError(
                "Alignment and the other corrections are for 2-D frames, and these sources are "
                "volumes; leave them out, and use --register to align volumes."
            )
        check_alike(sources.images, "size")
        if reference is not None and reference >= count:
            raise FusionError(
                f"reference_frame is {reference}, but the frames are 0 to {count - 1}; lower it."
            )
        return sources


class _Finishing(Step):
    """Sees that the sources are alike, and cuts them to the layout."""

    def describe(self, sources: Sources) -> Sources:
        layout = self.layout
        check_alike(sources.images, "size")
        # Windows bring any types to one scale, and so does matching the brightness of stacks.
        if sources.value_range is None and not self.volumes.thick_slices:
            check_alike(self.given.images, "type")
        if layout.value_range is not None:
            sources = replace(sources, value_range=(layout.value_range[0], layout.value_range[1]))
        return limit_region(limit_slices(match_samples(sources), layout.z_range), layout.region)


def _kinds_of_step(layout: Layout) -> Iterator[type[Step]]:
    """The sensor's faults are mended, and all is measured, before any resampling."""
    yield from (Masking, _FrameCheck, Calibration, HotPixelRemoval, Sorting)
    yield from (Alignment, ExposureMatching, Warping)
    if layout.stitch:  # It imports SciPy's solvers, which would slow every short run.
        from napari_fusion.prepare.mosaic.stitching import Stitching

        yield Stitching
    yield from (*SCAN_STEPS, _Finishing)


@dataclass
class _Start:
    """How far headers alone take the `given` sources, which both halves share."""

    given: Sources
    reached: Sources
    messages: list[Message]
    remaining: list[Step]


@dataclass(eq=False)
class Preparation:
    """The steps that settings and guides ask for."""

    layout: Layout
    corrections: Corrections
    volumes: Volumes
    guides: Guides
    runner: Runner
    _start: _Start | None = field(default=None, init=False, repr=False)

    def steps(self, sources: Sources) -> list[Step]:
        given = None if self.layout.stitch else self.guides.transforms  # Stitching loads its own.
        saved = load_transforms(given, len(sources.images) - 1)
        settings = (self.layout, self.corrections, self.volumes, self.guides)
        kinds = _kinds_of_step(self.layout)
        steps = (kind(sources, *settings, saved, self.runner) for kind in kinds)
        return [step for step in steps if step.is_wanted()]

    def describe(self, sources: Sources) -> Sources:
        """Return the sources' grid and type after the steps, from headers alone.

        Frames whose alignment is yet to be found keep their size, though it may crop them.
        """
        sources, steps = self._begin(sources)
        for step in steps:
            sources = step.describe(sources)
        return sources

    def has_pass(self, sources: Sources) -> bool:
        """Say whether `measure` reads pixels."""
        with held_messages():
            return bool(self._begin(sources)[1])

    def measure(self, sources: Sources) -> Sources:
        """Return the prepared sources, running the passes that the steps need."""
        sources, steps = self._begin(sources)
        for step in steps:
            sources = step.measure(sources)
        return sources

    def _begin(self, given: Sources) -> tuple[Sources, list[Step]]:
        """Take the steps before the first pass, once, and say what they found each time."""
        start = self._start
        if start is None or start.given is not given:
            sources, steps = given, self.steps(given)
            with held_messages() as messages:
                while steps and not steps[0].has_pass():
                    sources = steps.pop(0).describe(sources)
            start = self._start = _Start(given, sources, messages, steps)
        tell(start.messages)
        return start.reached, start.remaining


def with_retouch(sources: Sources, guide: Labels | None, layout: Layout) -> Sources:
    labels = None if guide is None else load_retouch(guide, sources, layout)
    return replace(sources, retouch=labels)


def workspace_for(sources: Sources, layout: Layout, runner: Runner, tile: int | None) -> Workspace:
    source = sources.images[0]
    if layout.slice_axis is not None and "Z" not in source.axes:
        raise FusionError("Only volumes can be fused slice by slice; leave slice_axis out.")
    reference = find_reference(source, layout.reference_channel)
    arrangement = Arrangement.of(source, layout.channels == "joint", reference, layout.slice_axis)
    return Workspace(sources, arrangement, runner, tile)

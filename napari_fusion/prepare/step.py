"""The contract of a step from sources to sources."""

from dataclasses import dataclass

from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.geometry.transforms import Movements, Transforms
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.volumes import Volumes


@dataclass(frozen=True, eq=False)
class Step:
    """One change to the sources. To add one, subclass this and list it in `pipeline.py`."""

    given: Sources  # As they were before any step.
    layout: Layout
    corrections: Corrections
    volumes: Volumes
    guides: Guides
    saved: Transforms | Movements | None  # What `guides.transforms` holds.
    runner: Runner

    def is_wanted(self) -> bool:
        return True

    def has_pass(self) -> bool:
        """Say whether `measure` does more than `describe`."""
        return type(self).measure is not Step.measure

    def describe(self, sources: Sources) -> Sources:
        """Return sources of the grid and type to come, from headers alone.

        It reads no pixel, starts no task, and refuses only what `measure` would refuse.
        """
        return sources

    def measure(self, sources: Sources) -> Sources:
        """Run the step's passes, and return the sources with the change applied lazily."""
        return self.describe(sources)

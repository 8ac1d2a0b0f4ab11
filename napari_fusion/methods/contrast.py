"""Fusion in a contrast pyramid, after Toet, van Ruyven and Valeton (1989)."""

from dataclasses import dataclass, replace
from typing import ClassVar

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Scene
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed
from napari_fusion.methods.shared.mixers import ContrastMixer, Level, Mixer
from napari_fusion.methods.shared.stages import PyramidMethod


@dataclass(frozen=True, kw_only=True)
class Contrast(PyramidMethod):
    """Keep the strongest local contrast, light or dark, at each level: a baseline."""

    name: ClassVar[str] = "contrast"
    needs_unit_range: ClassVar[bool] = True
    most_automatic_levels: ClassVar[int | None] = 4

    def feed(self, scene: Scene) -> Feed:
        return replace(Gaps.of(scene), darkest=0)

    def mixer(self, level: Level, shape: Shape) -> Mixer:
        return ContrastMixer(level, shape)

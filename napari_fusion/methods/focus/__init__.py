"""`focus`, the default for stacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import repeat_blocks
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Tile
from napari_fusion.methods.focus.batched import sum_in_batches
from napari_fusion.methods.focus.evidence import FEW_PLANES, Evidence, energy_scale
from napari_fusion.methods.focus.judge import Criteria, Judge
from napari_fusion.methods.focus.sums import Sweep
from napari_fusion.methods.screening import usable_frames
from napari_fusion.methods.shared.gaps import Gaps, without_missing

# In a volume, a third level's halo would outweigh the tile.
_LEVELS = {2: 3, 3: 2}
_ROUNDING_ENERGY = 0.5  # In steps between integers, squared.


@dataclass(frozen=True, kw_only=True)
class Focus(Method):
    """Takes each detail from the sharpest planes, and averages where all are alike."""

    name: ClassVar[str] = "focus"
    maps: ClassVar[tuple[str, ...]] = ("weights", "sharpness")
    gives_depth: ClassVar[bool] = True

    window: float = parameter(
        2.8,
        "The radius, in pixels, over which fine detail is judged. Smaller follows steps in depth "
        "more closely; larger withstands more noise.",
        minimum=0.5,
        maximum=16,
    )
    selectivity: int = parameter(
        8,
        "How strongly the sharpest plane is preferred. Lower blends more planes, for less noise.",
        minimum=1,
        maximum=64,
    )
    denoise: float = parameter(
        1.0,
        "How readily fine detail that does not stand out from the noise is averaged over all "
        "planes; 0 for never.",
        minimum=0,
        maximum=8,
    )
    dehalo: float = parameter(
        0.0,
        "How readily faint detail beside a highlight is taken for the rim of its blur. Try 1 if "
        "thin arcs remain around backlit or shiny parts.",
        minimum=0,
        maximum=10,
    )
    transparent: bool = parameter(
        False,
        "For unstained or thin cells in bright field, which gain contrast out of focus: judge "
        "how fine the detail is, not how strong.",
    )
    levels: int | None = parameter(
        None,
        "How many bands of detail are chosen separately: by default 3, or 2 in volumes. Use 1 "
        "for sharp photographs, and more where even the finest detail is many pixels wide.",
        minimum=1,
        maximum=5,
        advanced=True,
    )
    support: int = parameter(
        112,
        "How far, in pixels, a sharp edge decides the brightness of featureless surroundings. "
        "Raise it if blurred highlights leave ghost arcs. Volumes do without.",
        minimum=0,
        maximum=512,
        advanced=True,
    )

    def check(self, scene: Scene) -> None:
        if self.transparent and self.levels == 1:
            raise FusionError("transparent compares bands of detail; set levels to 2 or more.")

    def footprint(self, scene: Scene) -> Footprint:
        evidence, gaps = self._evidence(scene), Gaps.of(scene)
        planes = 6.5 + 8.5 * scene.channels + self.transparent
        planes += bool(self.dehalo) * (3 + 1.5 * scene.channels)
        if scene.may_miss:
            planes += gaps.planes
        reach = tuple(own + fade for own, fade in zip(evidence.reach, gaps.reach, strict=True))
        return Footprint(reach, evidence.step, planes * scene.dtype.itemsize)

    def stored_values(self, scene: Scene) -> float:
        return super().stored_values(scene) * 16 * scene.may_miss

    def plan(self, scene: Scene) -> Rule:
        criteria = Criteria(
            evidence=self._evidence(scene, scene.probe(energy_scale)),
            gaps=Gaps.of(scene).fitted(scene),
            planes=scene.probe(usable_frames),
            dtype=scene.dtype,
            colour=scene.colour and scene.channels == 3,
            rounding=_ROUNDING_ENERGY * scene.quantum**2,
            power=self.selectivity,
            denoise=self.denoise,
            dehalo=self.dehalo,
            transparent=self.transparent,
        )
        return FocusRule(self.footprint(scene), criteria)

    def _evidence(self, scene: Scene, scale: float = 1.0) -> Evidence:
        levels = self.levels or _LEVELS[len(scene.shape)]
        steps = (pyramid.schedule(scene.shape, scene.spacing) + ((),) * levels)[: levels + 1]
        return Evidence(
            steps=steps[:-1],
            wide_step=steps[-1],
            spacing=scene.spacing,
            shares=scene.guide,
            scale=scale,
            sigma=self.window / 2,
            support=self.support if len(scene.shape) == 2 else 0,
            few=scene.count <= FEW_PLANES,
        )


class FocusRule(Rule):
    def __init__(self, footprint: Footprint, criteria: Criteria) -> None:
        self.footprint, self.criteria = footprint, criteria
        self.levels = len(criteria.evidence.steps) + 1

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        criteria, evidence = self.criteria, self.criteria.evidence
        if sums := sum_in_batches(criteria, tile, with_depth):
            image = sums.collapse()
        else:
            sweep = Sweep(criteria, tile, with_depth)
            sums, image = sweep.sums, sweep.image
        if sums.depth is None:
            return Fused(image)
        floor = 0 if criteria.transparent else criteria.rounding
        maps = sums.depth.peak.position(), sums.depth.confidence(evidence.sigma, floor)
        return Fused(image, *(repeat_blocks(m, evidence.factors(0), tile.shape) for m in maps))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        criteria = self.criteria
        factors = criteria.evidence.factors(level)
        if name == "sharpness":
            judge = Judge(criteria, tile)
            scale = 1 if criteria.transparent else criteria.evidence.scale
            maps = (np.sqrt(judge(index).scores[level]) / scale for index in sources)
            return np.stack([repeat_blocks(blocks, factors, tile.shape) for blocks in maps])
        sweep = Sweep(criteria, tile, False)

        def weights(index: int) -> np.ndarray:
            if index not in criteria.planes:
                return np.zeros(tile.shape, np.float32)
            return repeat_blocks(sweep.weight(index, level), factors, tile.shape)

        if sweep.judge.met_holes:
            return without_missing(tile, weights, sources)
        return np.stack([weights(index) for index in sources])

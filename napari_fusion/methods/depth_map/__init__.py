"""`depth-map`: focus stacking by way of a surface."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from napari_fusion.core.settings import parameter
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Footprint, Method, Rule, Scene
from napari_fusion.methods.depth_map.peaks import Sharpness, find_peaks
from napari_fusion.methods.depth_map.rule import SurfaceRule
from napari_fusion.methods.depth_map.surface import fit_surface
from napari_fusion.methods.focus.evidence import energy_scale
from napari_fusion.methods.screening import usable_frames
from napari_fusion.methods.shared.layers import footprint


@dataclass(frozen=True, kw_only=True)
class DepthMap(Method):
    """Finds the specimen's surface, and reads each pixel from the plane that lies on it."""

    name: ClassVar[str] = "depth-map"
    maps: ClassVar[tuple[str, ...]] = ("weights", "sharpness")
    gives_depth: ClassVar[bool] = True

    interpolate: bool = parameter(
        False,
        "Blend the two planes on either side of the surface, for less noise. Otherwise each pixel "
        "comes from the nearest plane, so that every value is a measured one.",
    )
    smoothing: int = parameter(
        6,
        "The radius, in pixels, over which the surface is smoothed. Steps in it are kept.",
        minimum=0,
        maximum=32,
    )
    window: float = parameter(
        2.4,
        "The radius, in pixels, over which fine detail is judged. Smaller follows steps in depth "
        "more closely; larger withstands more noise.",
        minimum=0.5,
        maximum=16,
    )
    fill_below: float = parameter(
        0.7,
        "Where the confidence is below this, the surface comes more and more from its "
        "surroundings. Raise it if an empty background is rough.",
        minimum=0.01,
        maximum=1,
        advanced=True,
    )
    dehalo: float = parameter(
        1.0,
        "How readily faint detail beside strong detail is taken for its blurred rim. Raise it if "
        "highlights have halos; lower it if faint objects beside bright ones come out blurred.",
        minimum=0,
        maximum=100,
        advanced=True,
    )

    def footprint(self, scene: Scene) -> Footprint:
        sharpness = self._sharpness(scene)
        planes = 12 + 5 * scene.channels
        return footprint(scene, planes, sharpness.reach, step=sharpness.step)

    def stored_values(self, scene: Scene) -> float:
        return 9 * math.prod(scene.shape) / math.prod(self._sharpness(scene).factors)

    def plan(self, scene: Scene) -> Rule:
        sharpness = self._sharpness(scene, scene.probe(energy_scale))
        planes = scene.probe(usable_frames)
        peaks, _ = scene.derive(
            partial(find_peaks, sharpness, planes),
            self.footprint(scene),
            (1, 5),
            sharpness.factors,
            key=(sharpness, planes),
        )
        blocks = scene.over(peaks, sharpness.factors)
        surface = fit_surface(
            blocks, self.smoothing // 2, self.fill_below, self.dehalo, planes[len(planes) // 2]
        )
        return SurfaceRule(
            footprint=self.footprint(scene),
            sharpness=sharpness,
            surface=surface,
            planes=planes,
            channels=scene.channels,
            interpolate=self.interpolate,
        )

    def _sharpness(self, scene: Scene, scale: float = 1.0) -> Sharpness:
        fine, coarse, *_ = (*pyramid.schedule(scene.shape, scene.spacing), (), ())
        return Sharpness((fine, coarse), scene.spacing, scene.guide, scale, self.window / 2)

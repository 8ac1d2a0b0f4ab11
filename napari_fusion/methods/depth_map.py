"""Focus stacking by way of a surface."""

from dataclasses import dataclass

from napari_fusion.methods.base import Method, Rule, Scene
from napari_fusion.parameters import parameter


@dataclass(frozen=True, kw_only=True)
class DepthMap(Method):
    """Find the specimen's surface, and read each pixel from the plane that lies on it."""

    name = "depth-map"
    gives_depth = True

    interpolate: bool = parameter(
        False,
        "Blend the two planes on either side of the surface. Otherwise each pixel comes from the "
        "nearest plane, so that every value is a measured one.",
    )

    def plan(self, scene: Scene) -> Rule:
        raise NotImplementedError

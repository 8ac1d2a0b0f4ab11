"""The widget's request: a script's, with the layers that it came from, frozen for a worker."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, cast

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.plan import Plan
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import Request
from napari_fusion.api.variants import refit
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.progress import Message, held_messages, tell, warn
from napari_fusion.io.medical.scan import is_singular
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.viewer.geometry import Frame
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.naming import source_name
from napari_fusion.viewer.spread import SpreadFrame

# The lowest and highest world coordinate along some axes, by letter.
Extent = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, kw_only=True, eq=False)
class LayerRequest(Request):
    recipe: Recipe
    choice: Choice
    guides_key: tuple[Any, ...]  # Equal for equal guides, the retouch aside.
    guide_layers: Mapping[str, Any] = field(default_factory=dict)  # By the fields of `Guides`.
    rectangle: Extent | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return (*super().paths, *self.choice.paths)

    @property
    def retouch(self) -> Retouch | None:
        return cast(Retouch | None, self.guides.retouch)

    def read(self) -> list[Image]:
        """The layers' images have their axes already; the recipe only records them."""
        return list(self.inputs)

    def prepares_like(self, other: LayerRequest) -> bool:
        """Whether the two differ at most in their method and their retouch."""
        return self._preparation() == other._preparation()

    def plan(self, region: tuple[int, ...] | None = None) -> Plan:
        """Return the plan. Where a rectangle is drawn, `region` takes its place."""
        if self.rectangle is None:
            return Plan(self)
        # Strokes fit only the region, so without one they are left out.
        guides = self.guides if region else replace(self.guides, retouch=None)
        return Plan(replace(self, settings={**self.settings, "region": region}, guides=guides))

    def run(self, earlier: Run | None = None) -> Run:
        """Return the lazy fusion, reusing what still holds of an earlier one."""
        if earlier is not None and self.prepares_like(earlier.request):
            fusion, messages = (
                refit(earlier.fusion, self.recipe.method, self.guides),
                earlier.messages,
            )
        else:
            with held_messages() as messages:
                fusion = self.plan().run()
                if self.rectangle is not None:
                    messages.clear()
                    fusion = self.plan(self.region_in(fusion.image)).run()
        tell(messages)
        return Run(self, fusion, messages)

    def region_in(self, grid: Image) -> tuple[int, ...]:
        """A region counts pixels of the grid that aligning or resampling leaves."""
        sides = sides_within(grid, self.rectangle or {}, self.choice.frame)
        if sides is None:
            raise FusionError("The rectangle lies outside the image; move it, or untick it.")
        return sides["Y"].start, sides["X"].start, sides["Y"].stop, sides["X"].stop

    def _preparation(self) -> tuple[Any, ...]:
        groups = (self.recipe.layout, self.recipe.corrections, self.recipe.volumes)
        return self.choice.key, self.guides_key, self.resources, self.rectangle, groups


@dataclass(frozen=True, eq=False)
class Run:
    """A request with its fusion."""

    request: LayerRequest
    fusion: Fusion
    messages: list[Message]  # What preparing the sources said.


def check_request(request: LayerRequest) -> None:
    """Refuse what the plan refuses, and pass on its warnings. Notes belong to a real run."""
    first, recipe = request.choice.images[0], request.recipe
    is_alone = len(request.inputs) == 1 and "Z" not in first.axes
    has_work = (
        recipe.method.works_alone or recipe.layout.stitch or recipe.layout.channels == "sources"
    )
    if is_alone and not has_work and first.metadata.recipe:
        raise FusionError(
            f"{source_name(request.choice)} is a fused result. To use its settings, tick a stack "
            "and pick this file under Save > Load recipe."
        )
    with held_messages() as messages:
        plan = request.plan()
    sources = plan.outline.sources
    alone = len(sources.images) == len(request.inputs) == 1 and sources.stack is None
    if alone and not (recipe.method.works_alone or recipe.layout.stitch):
        name = request.choice.layers[0].name
        raise FusionError(
            f"{name} is a single picture; tick a stack, or two or more layers, or pick a job "
            "such as Colour to grey."
        )
    if first.metadata.scan and is_singular(plan.outline.image.affine):
        name = request.choice.layers[0].name
        raise FusionError(f"{name} is a single scan; open another to fuse it with.")
    request.region_in(plan.outline.image)
    tell(message for message in messages + plan.remarks if message[0] is warn)


def sides_within(image: Image, extent: Extent, frame: Frame) -> dict[str, slice] | None:
    """Return the part of an image that lies within an extent, by axis; `None` if none does.

    Of positions that are spread out, it is a part of the one in the extent's middle.
    """
    if isinstance(frame, SpreadFrame) and "P" in image.axes and extent.keys() >= {"Y", "X"}:
        index = frame.nearest(image, *(sum(extent[axis]) / 2 for axis in "YX"))
        shifts = zip("YX", frame.shifts(image)[index], strict=True)
        local = {axis: (extent[axis][0] - by, extent[axis][1] - by) for axis, by in shifts}
        found = sides_within(image, {**extent, **local}, dict(frame))
        return found and found | {"P": slice(index, index + 1)}
    own = image.affine @ _corners([(0, image.sizes[axis] - 1) for axis in image.space])
    spans = [extent.get(axis, (own[i].min(), own[i].max())) for i, axis in enumerate(image.space)]
    corners = np.linalg.solve(image.affine, _corners(spans))
    indices: dict[str, Any] = dict(zip(image.space, corners, strict=False))
    for axis in set(image.axes) & set(extent) & set("PTC"):
        indices[axis] = (np.array(extent[axis]) - frame[axis].start) / frame[axis].scale
    sides = {axis: slice(0, length) for axis, length in image.sizes.items() if axis != "S"}
    for axis, reached in indices.items():
        # Pixel n spans n - 0.5 to n + 0.5; one that is only touched is left out.
        start = math.floor(reached.min() + 0.501)
        stop = max(start + 1, math.ceil(reached.max() + 0.499))
        sides[axis] = slice(max(0, start), min(image.sizes[axis], stop))
    return sides if all(side.start < side.stop for side in sides.values()) else None


def _corners(spans: Sequence[tuple[float, float]]) -> np.ndarray:
    return np.array([(*corner, 1) for corner in product(*spans)]).T

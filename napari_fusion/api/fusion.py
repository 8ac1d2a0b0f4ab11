"""What `fuse` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from napari_fusion.api import heights
from napari_fusion.api.recipe import Recipe
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.image import Image, derived, transposed
from napari_fusion.core.sources import Sources
from napari_fusion.engine.estimate import Estimate, estimate
from napari_fusion.engine.job import Job
from napari_fusion.engine.products import FusedProduct, MapProduct, Product
from napari_fusion.io.mesh import Mesh


class Fusion:
    """The lazy result of `fuse`. Its images compute only the tiles that are read."""

    def __init__(self, job: Job, recipe: Recipe, order: str) -> None:
        self._job, self._recipe, self._order = job, recipe, order

    @cached_property
    def image(self) -> Image:
        """The fused image, in the sources' type and scale."""
        images = self.sources.images
        profiles = (m.metadata.icc_profile for m in images if m.metadata.icc_profile)
        return self._wrap(
            FusedProduct(self._job, "image"),
            value_range=self.sources.value_range or images[0].metadata.value_range,
            exif=images[0 if self._recipe.corrections.align else len(images) // 2].metadata.exif,
            icc_profile=None if self.sources.tint else next(profiles, None),
        )

    @cached_property
    def weights(self) -> Image:
        """Each source's weight at the finest level. The first axis numbers the sources."""
        return self.map("weights")

    @cached_property
    def depth(self) -> Image | None:
        """The fractional, 0-based index of the sharpest source; None where it means nothing."""
        return self._depth_map("depth", len(self.sources.images) - 1)

    @cached_property
    def confidence(self) -> Image | None:
        """From 0, where nothing is in focus, to 1; None where it means nothing."""
        return self._depth_map("confidence", 1)

    @property
    def recipe(self) -> Recipe:
        """The settings, enough to repeat the run. Asking may measure the sources' range."""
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
        pixels = MapProduct(self._job, name, level)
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
        return heights.heights(self.depth, self.sources, z_step)

    def surface(self, max_side: int = 512, *, z_step: float | None = None) -> Mesh:
        """Return the heights as a textured mesh with at most `max_side` vertices a side."""
        return heights.surface(self.heights(z_step), self.image, max_side)

    def estimate(self) -> Estimate:
        """Return the tiles, memory, temporary space and output size, without fusing."""
        return estimate(self._job)

    def _depth_map(self, name: str, highest: float) -> Image | None:
        if not self._job.method.gives_depth:
            return None
        pixels = FusedProduct(self._job, name)
        return self._wrap(pixels, **_map_metadata((0.0, float(max(highest, 1)))))

    def _wrap(self, pixels: Product, **metadata: Any) -> Image:
        image = derived(
            self.sources.images[0],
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
        return f"<Fusion {self._job.method.name} of {len(self.sources.images)} sources>"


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

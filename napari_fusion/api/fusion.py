"""What `fuse` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from napari_fusion.api import faithfulness, heights, reports
from napari_fusion.api.figures import Drawing, Looks, draw
from napari_fusion.api.presets import AUTO
from napari_fusion.api.recipe import Recipe
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.image import Image, Metadata, derived, transposed
from napari_fusion.core.progress import Message, held_messages, logging_to, note
from napari_fusion.core.sources import Sources
from napari_fusion.engine.estimate import Estimate, estimate
from napari_fusion.engine.job import Job
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.products import (
    FusedProduct,
    MapProduct,
    Product,
    Settle,
    keeping_shown_tiles,
)
from napari_fusion.engine.runner import Runner
from napari_fusion.io.mesh import Mesh
from napari_fusion.prepare.scale import length_in


class Fusion:
    """The lazy result of `fuse`. Its images compute only the tiles that are read.

    Where the survey is to choose, it does so when a pixel, the recipe, the details or the
    sources are first asked for. The images' shapes, types and affines are known before.
    """

    def __init__(self, job: Job, recipe: Recipe, order: str) -> None:
        self._outline, self._first_recipe, self._order = job, recipe, order
        self._has_depth = all(method.gives_depth for method in job.methods)
        self._choice: _Choosing | None = None

    @property
    def _job(self) -> Job:
        return self._outline if self._choice is None else self._choice.job()

    @property
    def _recipe(self) -> Recipe:
        return self._first_recipe if self._choice is None else self._choice.made()[1]

    @property
    def _settle(self) -> Settle | None:
        return None if self._choice is None else self._choice.job

    @property
    def _measures_depth(self) -> bool:
        """Whether the depth is the methods' own, and no stand-in for one that was promised."""
        return all(method.gives_depth for method in self._job.methods)

    @cached_property
    def image(self) -> Image:
        """The fused image, in the sources' type and scale."""
        sources, is_aligned = self._outline.sources, self._first_recipe.corrections.align
        images = sources.images
        profiles = (m.metadata.icc_profile for m in images if m.metadata.icc_profile)
        image = self._wrap(
            FusedProduct(self._outline, "image", self._settle),
            value_range=sources.value_range or images[0].metadata.value_range,
            exif=images[0 if is_aligned else len(images) // 2].metadata.exif,
            icc_profile=None if sources.tint else next(profiles, None),
        )
        return self._recorded(image)

    @cached_property
    def weights(self) -> Image:
        """Each source's weight at the finest level. The first axis numbers the sources."""
        return self.map("weights")

    @cached_property
    def depth(self) -> Image | None:
        """The fractional, 0-based index of the sharpest source; None where it means nothing."""
        depth = self._plain_depth()
        return None if depth is None else self._recorded(depth)

    @cached_property
    def confidence(self) -> Image | None:
        """From 0, where nothing is in focus, to 1; None where it means nothing."""
        confidence = self._depth_map("confidence", 1)
        return None if confidence is None else self._recorded(confidence)

    @property
    def recipe(self) -> Recipe:
        """The settings, enough to repeat the run. Asking may measure the sources' range."""
        return replace(self._recipe, value_range=self._job.value_range)

    @property
    def levels(self) -> int:
        """How many levels `map` can show. Asking may read the sources once."""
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
        stack = self._outline.sources.stack
        for method in () if name == "weights" else self._job.methods:
            if name not in method.maps:
                raise unknown_name(f"map of {method.name} called", name, method.maps)
        if level != 0 and level not in range(self.levels):
            raise FusionError(f"There is no level {level}; choose from 0 to {self.levels - 1}.")
        pixels = MapProduct(self._outline, name, level, self._settle)
        image = self._wrap(pixels, **_map_metadata((0.0, 1.0) if name == "weights" else None))
        if "Z" in image.axes:
            return self._recorded(image)
        planes = derived(image, axes=image.axes.replace("N", "Z"))
        if stack is None:
            return self._recorded(planes)
        affine = planes.affine.copy()
        affine[0, 0], affine[0, -1] = stack.affine[0, 0] or stack.spacing[0], stack.affine[0, -1]
        levels = stack.metadata.z_positions
        return self._recorded(derived(planes, affine=affine, units=stack.units, z_positions=levels))

    def heights(self, z_step: float | None = None) -> Image:
        """Return the depth in physical units; `z_step` overrides the stack's own."""
        sources, stated = self._outline.sources, self._first_recipe.layout.z_step
        if z_step is not None or stated is None or sources.stack is not None:
            return self._recorded(heights.heights(self._plain_depth(), sources, z_step))
        # Separate frames have no Z axis that the setting could have gone into.
        step, unit = length_in(stated, "z_step", sources.images[0].units[-1])
        found = heights.heights(self._plain_depth(), sources, step)
        return self._recorded(derived(found, value_unit=unit))

    def surface(self, max_side: int = 512, *, z_step: float | None = None) -> Mesh:
        """Return the heights as a textured mesh with at most `max_side` vertices a side."""
        return heights.surface(self.heights(z_step), self.image, max_side)

    def figure(
        self,
        width: int | None = None,
        *,
        heights: bool = False,
        z_step: float | None = None,
        looks: Looks = (),
    ) -> Image:
        """Return an RGB picture for a paper, with its scale bar and perhaps the heights beside it.

        It is `width` pixels wide, or has the full size. Write it with `write`. `looks` is for the
        window, which passes each channel's colours and contrast as they are on screen.
        """
        drawing = self._drawing(width, heights, z_step, looks)
        note(drawing.caption)
        return drawing.image

    def report(self) -> str:
        """Return an HTML page: the picture, findings, warnings, checks and a methods paragraph."""
        return report_on(self)

    def _drawing(
        self, width: int | None, heights: bool, z_step: float | None = None, looks: Looks = ()
    ) -> Drawing:
        maps = (self.heights(z_step), self.confidence) if heights else (None, None)
        return draw(self.image, width, *maps, looks=looks)

    def estimate(self) -> Estimate:
        """Return the tiles, memory, temporary space and output size, without fusing."""
        return estimate(self._outline)

    def _plain_depth(self) -> Image | None:
        return self._depth_map("depth", len(self._outline.sources.images) - 1)

    def _depth_map(self, name: str, highest: float) -> Image | None:
        if not self._has_depth:
            return None
        pixels = FusedProduct(self._outline, name, self._settle)
        return self._wrap(pixels, **_map_metadata((0.0, float(max(highest, 1)))))

    def _wrap(self, pixels: Product, **metadata: Any) -> Image:
        image = derived(
            self._outline.sources.images[0],
            pixels,
            pixels.axes,
            paths=self._outline.sources.paths,
            z_positions=None,
            recipe=None if self._choice else _record(self._job, self._recipe),
            **metadata,
        )
        # The user's own order, as far as it covers the result's axes.
        if set(image.axes) <= set(f"N{self._order}S"):
            return transposed(image, "".join(dict.fromkeys(f"N{self._order}S")))
        return image

    def _recorded(self, image: Image) -> Image:
        """Give a finished image the recipe that the survey has yet to choose."""
        if self._choice is not None:
            known: dict[str, Any] = vars(image.metadata) | {"recipe": self._choice.record}
            image.metadata = _PendingMetadata(**known)
        return image

    def __repr__(self) -> str:
        waits = self._choice is not None and not self._choice.is_made
        name = AUTO if waits else self._job.method.name
        return f"<Fusion {name} of {len(self._outline.sources.images)} sources>"


def pending(outline: Fusion, choose: Callable[[], Fusion]) -> Fusion:
    """Return a fusion with the outline's products, which `choose` will supply the pixels of."""
    fusion = Fusion(outline._job, outline._recipe, outline._order)
    fusion._choice = _Choosing(partial(_logged, choose, outline._job.runner))
    return fusion


def _logged(choose: Callable[[], Fusion], runner: Runner) -> Fusion:
    with logging_to(runner.log):
        return choose()


def with_depth(fusion: Fusion) -> Fusion:
    """Let a fusion of frames offer a depth, whichever method the survey has chosen."""
    fusion._has_depth = True
    return fusion


def report_on(fusion: Fusion, log: Sequence[Message] | None = None) -> str:
    """Return the report, with the notes and warnings of `log` in place of the fusion's own."""
    image, runner, has_depth = fusion.image, fusion._outline.runner, fusion._measures_depth
    image.pixels.prepare()
    maps = (fusion.depth, fusion.confidence) if has_depth else (None, None)
    checks = faithfulness.check(image, fusion.sources, *maps, runner)
    with held_messages():
        drawing = fusion._drawing(reports.PICTURE_WIDTH, has_depth and "Z" not in image.axes)
    said = runner.log if log is None else log
    return reports.page(image, fusion.sources, fusion.recipe, drawing, checks, said)


def keeping_tiles(fusion: Fusion, for_report: bool) -> AbstractContextManager[None]:
    """Within the block, figures, reports and meshes use the tiles that were fused for the files."""
    return keeping_shown_tiles(fusion._outline, for_report and fusion._measures_depth)


class _Choosing:
    """A job and its recipe that are chosen once, when first needed, by whichever thread asks."""

    def __init__(self, choose: Callable[[], Fusion] | None, memo: Memo | None = None) -> None:
        self._choose, self._memo = choose, memo or Memo()

    @property
    def is_made(self) -> bool:
        return self._memo.peek("choice") is not None

    def made(self) -> tuple[Job, Recipe]:
        return self._memo.get("choice", self._make)

    def job(self) -> Job:
        return self.made()[0]

    def record(self) -> str:
        return _record(*self.made())

    def _make(self) -> tuple[Job, Recipe]:
        assert self._choose is not None
        fusion = self._choose()
        return fusion._job, fusion._recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return _Choosing, (None if self.is_made else self._choose, self._memo)


class _PendingMetadata(Metadata):
    """Metadata whose recipe is given as a function, which is called when it is read."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return value() if name == "recipe" and callable(value) else value


def _record(job: Job, recipe: Recipe) -> str:
    return replace(recipe, value_range=job.known_range).to_json()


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

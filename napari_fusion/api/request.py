"""All that a user has said about a run. The front ends build one, and decide nothing."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

from napari_fusion import io
from napari_fusion.api.presets import AUTO, PRESETS, find_preset
from napari_fusion.api.recipe import GROUPS, Recipe, from_preset
from napari_fusion.api.recipe_files import as_recipe, saved_retouch
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.settings import Settings, describe
from napari_fusion.engine.resources import Resources
from napari_fusion.io.frames import name_a_hyperstack
from napari_fusion.io.locations import locate
from napari_fusion.methods import make_method, method_names
from napari_fusion.methods.base import Method
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.inputs import open_images

_SMALLEST_TILE = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """Inputs, how to read them, settings, guides and resources. Making one opens no input."""

    inputs: Sequence[Any]  # Paths, images or arrays.
    axes: str | None = None  # By default the recipe's.
    series: Sequence[str | int] = ()  # One for all inputs, or one for each.
    pattern: str | None = None
    recipe: Recipe | None = None  # Of the method, preset or recipe that was named, if one was.
    recipe_file: Any = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # Groups or single ones, by name.
    guides: Guides = field(default_factory=Guides)
    resources: Resources = field(default_factory=Resources)
    tile: int | None = None
    usual_kinds: tuple[str, ...] = ()  # Of each channel, among the other stacks of a batch.

    def __post_init__(self) -> None:
        tile = self.tile
        if tile is not None and not (isinstance(tile, Integral) and tile >= _SMALLEST_TILE):
            raise FusionError(
                f"tile must be a whole number, {_SMALLEST_TILE} or more, not {tile!r}."
            )

    def starting_from(
        self, method: str | Method | None = None, preset: str | None = None, recipe: Any = None
    ) -> Self:
        """Return the request with the method, preset or recipe that the user named, if any."""
        if sum(choice is not None for choice in (method, preset, recipe)) > 1:
            raise FusionError("Give only one of a method, a preset and a recipe.")
        _check_not_swapped(method, preset)
        if preset is not None:
            found = find_preset(preset, self.settings)
            return self if found.name == AUTO else replace(self, recipe=from_preset(found))
        if method is not None:
            made = method if isinstance(method, Method) else make_method(method)
            return replace(self, recipe=Recipe(made))
        if recipe is None:
            return self
        start, guides = as_recipe(recipe), self.guides
        if start is recipe:
            return replace(self, recipe=start)
        if guides.retouch is None and start.has_retouch_beside:
            guides = replace(guides, retouch=saved_retouch(recipe))
        return replace(self, recipe=start, recipe_file=recipe, guides=guides)

    @property
    def stated_axes(self) -> str | None:
        return self.axes or (self.recipe.axes if self.recipe else None)

    @property
    def paths(self) -> tuple[str, ...]:
        """The files that are named in it, which no output may replace."""
        return paths_in([*self.inputs, *vars(self.guides).values(), self.recipe_file])

    @property
    def _means_planes(self) -> bool:
        """Whether several files are meant as a stack, and not as channels, views or scans."""
        if any(self.settings.get(name) for name in ("register", "windows", "volumes")):
            return False
        return self.recipe is None or self.recipe.method.gives_depth

    @property
    def _counts_sources(self) -> bool:
        """Whether a setting or a guide has an entry for each input."""
        layout = self.settings.get("layout") or (self.recipe and self.recipe.layout)
        strengths = "strengths" in self.settings or bool(getattr(layout, "strengths", None))
        lists = (isinstance(guide, list | tuple) for guide in vars(self.guides).values())
        return strengths or any(lists)

    def read(self) -> list[Image]:
        """Open the inputs: one stack, or several sources."""
        inputs, axes = list(self.inputs), self.stated_axes
        are_paths = all(isinstance(given, str | os.PathLike) for given in inputs)
        if not (self.series or self.pattern):
            return open_images(inputs, axes, self._means_planes, self._counts_sources)
        if are_paths and len(inputs) > 1 and (self.pattern or name_a_hyperstack(inputs)):
            inputs = [inputs]
        series: Sequence[str | int | None] = self.series or [None]
        if len(series) == 1:
            series = _for_each(series[0], inputs)
        elif len(inputs) == 1:
            inputs *= len(series)
        if len(series) != len(inputs):
            raise FusionError(
                f"There are {len(series)} of --series for {len(inputs)} inputs; give one for all, "
                "or one for each."
            )
        return [
            io.read(given, axes=axes, series=name, pattern=self.pattern)
            for given, name in zip(inputs, series, strict=True)
        ]

    def fixed_settings(self) -> frozenset[str]:
        """Return the names of the settings that the user gave, singly or as a whole group."""
        names: set[str] = set()
        for name, value in self.settings.items():
            if name not in GROUPS:
                names.add(name)
            elif isinstance(value, Settings):
                names.update(describe(type(value)))
        return frozenset(names)

    def applied_to(self, recipe: Recipe) -> Recipe:
        """Return a recipe with the request's settings: first whole groups, then single ones."""
        settings = dict(self.settings)
        for name in ("layout", "corrections", "volumes"):
            group, expected = settings.pop(name, None), type(getattr(recipe, name))
            if group is not None and not isinstance(group, expected):
                raise FusionError(f"{name} must be a {expected.__name__}, not {group!r:.60}.")
            recipe = recipe if group is None else replace(recipe, **{name: group})
        return recipe.updated(settings)


def request_of(
    sources: Any,
    method: str | Method | None = None,
    *,
    axes: str | None = None,
    tile: int | None = None,
    preset: str | None = None,
    recipe: Any = None,
    guides: Guides | None = None,
    resources: Resources | None = None,
    **settings: Any,
) -> Request:
    """Return the request that the arguments of `fuse` spell."""
    return Request(
        inputs=sources if isinstance(sources, list | tuple) else [sources],
        axes=axes,
        settings=settings,
        guides=guides or Guides(),
        resources=resources or Resources(),
        tile=tile,
    ).starting_from(method, preset, recipe)


def guide_flag(name: str) -> str:
    """Return the command line's option for a field of `Guides`."""
    return "--mask" if name == "masks" else f"--{name.replace('_', '-')}"


def paths_in(things: Sequence[Any]) -> tuple[str, ...]:
    """Return the files behind paths, images and lists of them."""
    paths: list[str] = []
    for thing in things:
        if isinstance(thing, list | tuple):
            paths += paths_in(thing)
        elif isinstance(thing, Image):
            paths += thing.metadata.paths
        elif isinstance(thing, str | os.PathLike):
            paths.append(locate(thing))
    return tuple(dict.fromkeys(paths))


def _check_not_swapped(method: object, preset: str | None) -> None:
    if isinstance(method, str) and method in PRESETS and method not in method_names():
        raise FusionError(f"{method!r} is a preset; give it as --preset, or preset= in Python.")
    if preset is not None and preset not in PRESETS and preset in method_names():
        raise FusionError(f"{preset!r} is a method; give it as --method, or method= in Python.")


def _for_each(series: str | int | None, inputs: Sequence[Any]) -> list[str | int | None]:
    """Give a lone series to the inputs that hold a choice; to all if none does."""
    if series is None or len(inputs) == 1:
        return [series] * len(inputs)
    choices = [len(io.list_series(given)) > 1 for given in inputs]
    return [series if choice or not any(choices) else None for choice in choices]

"""From the arguments of `fuse` to the one recipe that they amount to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from napari_fusion.api.presets import find_preset
from napari_fusion.api.recipe import Recipe, as_recipe, from_preset
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.settings import Settings
from napari_fusion.io.locations import locate
from napari_fusion.methods import make_method
from napari_fusion.methods.base import Method
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.volumes import are_scans


def chosen_recipe(method: str | Method | None, preset: str | None, recipe: Any) -> Recipe | None:
    """Return the starting point that the user named, if any."""
    if sum(choice is not None for choice in (method, preset, recipe)) > 1:
        raise FusionError("Give only one of a method, a preset and a recipe.")
    if recipe is not None:
        return as_recipe(recipe)
    if preset is not None:
        return from_preset(find_preset(preset))
    if method is None:
        return None
    return Recipe(method if isinstance(method, Method) else make_method(method))


def default_recipe(images: Sequence[Image]) -> Recipe:
    """Return the recipe for inputs that came with none."""
    if len(images) > 1 and are_scans(tuple(images)):
        return from_preset(find_preset("ct-mri"))
    if len(images) > 1 and any(image.sizes.get("Z", 1) > 1 for image in images):
        # Only a medical format implies a window; other volumes keep their type and scale.
        return from_preset(find_preset("ct-mri")).updated({"windows": ()})
    return Recipe(make_method("focus"))


def with_settings(
    recipe: Recipe, groups: Mapping[str, Settings | None], parameters: Mapping[str, Any]
) -> Recipe:
    given: dict[str, Any] = {name: group for name, group in groups.items() if group is not None}
    for name, group in given.items():
        expected = type(getattr(recipe, name))
        if not isinstance(group, expected):
            raise FusionError(f"{name} must be a {expected.__name__}, not {group!r:.60}.")
    return replace(recipe, **given).updated(parameters)


def with_guides(recipe: Recipe, guides: Guides) -> Recipe:
    """Record which guides are used."""
    used = (field.name for field in fields(guides) if getattr(guides, field.name) is not None)
    return replace(recipe, guides=tuple(used))


def paths_of(images: Sequence[Image], guides: Guides) -> tuple[str, ...]:
    """Return the files that a result depends on, which it must never replace."""
    paths: list[str] = []
    for given in (images, *vars(guides).values()):
        for item in given if isinstance(given, list | tuple) else [given]:
            if isinstance(item, Image):
                paths += item.metadata.paths
            elif isinstance(item, str | os.PathLike):
                paths.append(locate(item))
    return tuple(dict.fromkeys(paths))


def check_guides(recipe: Recipe, guides: Guides) -> None:
    """Refuse to repeat a run without the data that steered it."""
    for name in recipe.guides:
        if getattr(guides, name, None) is None:
            raise FusionError(
                f"The recipe was made with {name.replace('_', ' ')}, which it does not hold; "
                "give the same again."
            )

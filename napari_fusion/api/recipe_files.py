"""A recipe on disk, with the retouch that is saved beside it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_fusion import io, saving
from napari_fusion.api.recipe import Recipe, recipe_from_json
from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import PathLike, exists, has_suffix, locate, open_binary, reading
from napari_fusion.prepare.retouch_store import SUFFIX, Retouch

_MOST_BYTES = 2**24


def as_recipe(recipe: Any) -> Recipe:
    """Return a `Recipe`, or the one that a JSON file or a result file holds."""
    if isinstance(recipe, Recipe):
        return recipe
    if not isinstance(recipe, str | os.PathLike):
        raise FusionError(f"A recipe is a Recipe or the path of a file, not {recipe!r:.60}.")
    location = locate(recipe)
    if has_suffix(location, ".json") or not io.can_read(location):
        with reading(location), open_binary(location) as file:
            return recipe_from_json(file.read(_MOST_BYTES), f"The recipe {recipe}")
    text = io.read(location).metadata.recipe
    if text is None:
        raise FusionError(f"{recipe} holds no recipe; give a saved recipe, or a fused result.")
    return recipe_from_json(text, f"The recipe in {recipe}")


def retouch_beside(path: PathLike) -> str:
    """Return where the retouch of a recipe's JSON, or of a result file, is kept."""
    location = locate(path)
    is_json = location.lower().endswith(".json")
    return (location[: -len(".json")] if is_json else location) + SUFFIX


def save_recipe(
    recipe: Recipe,
    path: PathLike,
    *,
    retouch: Retouch | None = None,
    overwrite: bool = False,
    inputs: Sequence[str] = (),
) -> str | None:
    """Write the JSON, and the retouch beside it if there is one; return the retouch's path."""
    others = tuple(name for name in recipe.guides if name != "retouch")
    beside = None
    if retouch is not None and not retouch.is_blank:
        beside = retouch_beside(path)
        saving.check_target(path, inputs, overwrite=overwrite)
        saving.write_bytes(retouch.to_bytes(), beside, overwrite=overwrite, inputs=inputs)
    recipe = replace(recipe, guides=(*others, "retouch") if beside else others)
    saving.write_text(recipe.to_json() + "\n", path, overwrite=overwrite, inputs=inputs)
    return beside


def load_recipe(path: PathLike) -> tuple[Recipe, Retouch | None]:
    """Read the recipe of a JSON or a result file, and its retouch if it was made with one."""
    recipe = as_recipe(path)
    return recipe, Retouch.load(saved_retouch(path)) if recipe.has_retouch_beside else None


def saved_retouch(path: PathLike) -> str:
    beside = retouch_beside(path)
    if not exists(beside):
        raise FusionError(
            f"{path} was made with a retouch, but {beside} is missing; put it back, or name it "
            "with --retouch."
        )
    return beside

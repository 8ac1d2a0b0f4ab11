"""A recipe on disk, with the retouch that is saved beside it."""

import os
from dataclasses import replace
from typing import Any

from napari_fusion.api.recipe import Recipe, as_recipe
from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import PathLike, exists, locate
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.retouch_store import SUFFIX, Retouch


def retouch_beside(path: PathLike) -> str:
    """Return where the retouch of a recipe's JSON, or of a result file, is kept."""
    location = locate(path)
    is_json = location.lower().endswith(".json")
    return (location[: -len(".json")] if is_json else location) + SUFFIX


def save_recipe(
    recipe: Recipe, path: PathLike, *, retouch: Retouch | None = None, overwrite: bool = False
) -> str | None:
    """Write the JSON, and the retouch beside it if there is one; return the retouch's path."""
    from napari_fusion import saving

    others = tuple(name for name in recipe.guides if name != "retouch")
    beside = None
    if retouch is not None and not retouch.is_blank:
        beside = retouch_beside(path)
        saving.check_target(path, overwrite=overwrite)
        saving.write_bytes(retouch.to_bytes(), beside, overwrite=overwrite)
    recipe = replace(recipe, guides=(*others, "retouch") if beside else others)
    saving.write_text(recipe.to_json() + "\n", path, overwrite=overwrite)
    return beside


def load_recipe(path: PathLike) -> tuple[Recipe, Retouch | None]:
    """Read the recipe of a JSON or a result file, and its retouch if it was made with one."""
    recipe = as_recipe(path)
    return recipe, Retouch.load(_saved_retouch(path)) if "retouch" in recipe.guides else None


def with_saved_retouch(guides: Guides, recipe: Any) -> Guides:
    """Add the retouch beside a recipe's file, if the recipe needs one and none is given."""
    if guides.retouch is not None or not isinstance(recipe, str | os.PathLike):
        return guides
    if "retouch" not in as_recipe(recipe).guides:
        return guides
    return replace(guides, retouch=_saved_retouch(recipe))


def _saved_retouch(path: PathLike) -> str:
    beside = retouch_beside(path)
    if not exists(beside):
        raise FusionError(
            f"{path} was made with a retouch, but {beside} is missing; put it back, or name it "
            "with --retouch."
        )
    return beside

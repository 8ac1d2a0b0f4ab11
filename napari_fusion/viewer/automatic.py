"""The survey's choices, shown as settings that the user can overrule."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_fusion.api.plan import Plan
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import Request
from napari_fusion.core.progress import held_messages
from napari_fusion.core.settings import describe
from napari_fusion.prepare.layout import Layout
from napari_fusion.viewer.panels.settings import SettingsPanel


class Automatic:
    """Remembers which settings the user has changed since the job was picked. Those stay."""

    def __init__(self, settings: SettingsPanel) -> None:
        self._settings = settings
        self.restart()

    def restart(self, own: Mapping[str, Any] | None = None, has_own_method: bool = False) -> None:
        self._shown = self._settings.values()
        self._own = dict(own or {})
        self._has_own_method = has_own_method
        self._chosen: Recipe | None = None

    @property
    def edits(self) -> tuple[Mapping[str, Any], bool]:
        """What `restart` takes, to go on from here."""
        return dict(self._own), self._has_own_method

    @property
    def is_undecided(self) -> bool:
        return self._chosen is None

    def take_edits(self) -> bool:
        """Note what the user has changed, and say whether the survey must look again."""
        now, was = self._settings.values(), self._shown
        edits = {n: value for n, value in now["groups"].items() if value != was["groups"][n]}
        self._own |= edits
        self._has_own_method |= (now["method"], now["parameters"]) != (
            was["method"],
            was["parameters"],
        )
        self._shown = now
        has_new_method = now["method"] != was["method"] and bool(now["groups"]["channel_methods"])
        return has_new_method or bool(edits.keys() & describe(Layout))

    def question(self, request: Request) -> Request:
        """Return the request with only the user's own settings, for the survey to complete."""
        self.take_edits()
        self._chosen = None
        return replace(request, settings=dict(self._own))

    def show(self, recipe: Recipe) -> None:
        self.take_edits()
        self._chosen = recipe
        if self._has_own_method:
            method = self._settings.method_named(self._settings.method.currentText())
            if method.name != recipe.method.name:
                recipe = recipe.updated({"channel_methods": ()})
            recipe = replace(recipe, method=method)
        self._settings.show_recipe(recipe.updated(self._own))
        self._shown = self._settings.values()

    def explanation(self, recipe: Recipe) -> str:
        """Return the survey's lines, and whether they still hold for a recipe; "" for none."""
        if self._chosen is None or not self._chosen.choices:
            return ""
        ending = "You can change any of this under Settings."
        if not recipe.choices:
            ending = "Your own settings overrule this; pick Automatic again to undo them."
        return "\n".join([*self._chosen.choices, ending])

    def with_choices(self, recipe: Recipe) -> Recipe:
        """Give a recipe the survey's reasons, unless the user has overruled a choice."""
        chosen = self._chosen
        if (
            chosen is None
            or recipe.method != chosen.method
            or recipe.corrections != chosen.corrections
        ):
            return recipe
        return replace(recipe, choices=chosen.choices)


def surveyed(request: Request) -> Recipe:
    """Return what the survey chooses. Its warnings come with the run."""
    with held_messages():
        return Plan(request).surveyed().recipe

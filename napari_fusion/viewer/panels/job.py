"""The job, and the survey's choices for it, shown as settings that the user can overrule."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_fusion.api.plan import Plan
from napari_fusion.api.presets import AUTO
from napari_fusion.api.recipe import Recipe, from_preset
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import held_messages
from napari_fusion.core.settings import describe
from napari_fusion.prepare.layout import Layout
from napari_fusion.viewer.controls import label, row, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.jobs import JOBS, MOSAIC, JobBox
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.proposals import job_for
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work

_OF_ONE_STACK = ("skip_frames", "frame_order")
_SURVEYED = (AUTO, MOSAIC.name)

# A job's name, the user's own settings, and whether the method is among them.
JobState = tuple[str | None, Mapping[str, Any], bool]


class JobPanel(QWidget):
    """Remembers which settings the user has changed since the job was picked. Those stay."""

    decided = Signal()  # The settings now hold all that the job and the survey have to say.

    def __init__(self, session: Session, chooser: InputPanel, settings: SettingsPanel) -> None:
        super().__init__()
        self._tasks, self._input, self._settings = session.tasks, chooser, settings
        self.box, self.summary = JobBox(), label(faint=True)
        self._proposed = AUTO
        stack(self, row("Job", self.box), self.summary)
        self.box.picked.connect(self._pick)
        self._take(AUTO)

    @property
    def state(self) -> JobState:
        return self.box.name, dict(self._own), self._has_own_method

    @property
    def is_undecided(self) -> bool:
        return self._chosen is None

    def offer(self, choice: Choice | None) -> None:
        """List the jobs for other layers. The user's pick stands unless they ask for a new one."""
        self._tasks.cancel("propose")
        self.box.offer(choice)
        if choice is not None and self.box.name is not None and job_for(choice) != self._proposed:
            self._proposed = job_for(choice)
            self._take(self._proposed)

    def take_recipe(self, recipe: Recipe, state: JobState = (None, {}, False)) -> None:
        """Show a recipe that was loaded, or that of an earlier result with its job's state."""
        self._tasks.cancel("propose")
        name, own, has_own_method = state
        self.box.take(name)
        repeat = "Press Fuse to repeat it on the ticked layers."
        self.summary.setText(JOBS[name].summary if name else repeat)
        self._settings.show_recipe(recipe)
        self._shown = self._settings.values()
        self._own, self._has_own_method = dict(own), has_own_method
        self._chosen: Recipe | None = None

    def survey(self) -> bool:
        """Start to look at the layers if the job leaves choices open, and say whether it does."""
        if self.box.name not in _SURVEYED:
            return False
        self.summary.setText(JOBS[str(self.box.name)].summary)
        try:
            choice = self._input.choice()
            self.take_edits()
            request = Request(
                inputs=choice.images,
                settings=dict(self._own),
                guides=self._settings.guides.guides(choice)[0],
                resources=self._settings.local_resources(),
            )
        except FusionError:
            return False
        self._chosen = None
        self._tasks.cancel("check")
        self._tasks.start("propose", "Looking at the layers", self._look(request), UNSEEN_SECONDS)
        return True

    def take_edits(self) -> bool:
        """Note what the user has changed, and say whether the survey must look again."""
        now, was = self._settings.values(), self._shown
        edits = {n: value for n, value in now["groups"].items() if value != was["groups"][n]}
        self._own |= edits
        self._has_own_method |= any(now[part] != was[part] for part in ("method", "parameters"))
        self._shown = now
        has_new_method = now["method"] != was["method"] and bool(now["groups"]["channel_methods"])
        return has_new_method or bool(edits.keys() & describe(Layout))

    def with_choices(self, recipe: Recipe) -> Recipe:
        """Give a recipe the survey's reasons, unless the user has overruled a choice."""
        chosen = self._chosen
        if chosen and (recipe.method, recipe.corrections) == (chosen.method, chosen.corrections):
            return replace(recipe, choices=chosen.choices)
        return recipe

    def explain(self, recipe: Recipe) -> None:
        """Show the survey's lines, and whether they still hold for a recipe."""
        if self._chosen is not None and self._chosen.choices:
            overruled = ["Your own settings overrule this; pick Automatic again to undo them."]
            ending = ["You can change any of this under Settings."] if recipe.choices else overruled
            self.summary.setText("\n".join([*self._chosen.choices, *ending]))

    def for_other_stacks(self, request: Request, scale: Mapping[str, Any]) -> Request:
        """Give a request this job, without what holds only for the ticked stack."""
        self.take_edits()
        if self.box.name in _SURVEYED and not self._has_own_method:
            own = {name: value for name, value in self._own.items() if name not in _OF_ONE_STACK}
            return replace(request, settings=own | {n: x for n, x in scale.items() if x})
        settings = {**dict.fromkeys(_OF_ONE_STACK, ()), **scale}
        return replace(request, recipe=self._settings.recipe().updated(settings))

    def _pick(self, name: str) -> None:
        self._tasks.cancel("propose")
        self._take(name)
        if not self.survey():
            self.decided.emit()

    def _take(self, name: str) -> None:
        frames: dict[str, Any] = {}
        with suppress(FusionError):
            values = self._settings.forms["layout"].values()
            frames = {setting: values[setting] for setting in _OF_ONE_STACK if values[setting]}
        own = {**frames, **(MOSAIC.settings if name == MOSAIC.name else {})}
        self.take_recipe(from_preset(JOBS[name]).updated(frames), (name, own, False))

    def _look(self, request: Request) -> Work:
        # The check shows the cause of a refusal, and the warnings come with the run.
        with suppress(FusionError):
            with held_messages():
                recipe = Plan(request).surveyed().recipe
            yield partial(self._show_choices, recipe)
        yield self.decided.emit

    def _show_choices(self, recipe: Recipe) -> None:
        with suppress(FusionError):  # Half-typed text, which the check points out.
            self.take_edits()
            self._chosen = recipe
            if self._has_own_method:
                method = self._settings.method_named(self._settings.method.currentText())
                if method.name != recipe.method.name:
                    recipe = recipe.updated({"channel_methods": ()})
                recipe = replace(recipe, method=method)
            self._settings.show_recipe(recipe.updated(self._own))
            self._shown = self._settings.values()

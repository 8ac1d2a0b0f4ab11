"""The dock widget: input, job and Fuse, with everything else behind a row of tabs."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_fusion.api.presets import AUTO, PRESETS
from napari_fusion.api.recipe import Recipe, from_preset
from napari_fusion.api.request import Request
from napari_fusion.core.axes import has_lengths
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import held_messages, tell, warn
from napari_fusion.engine.resources import Resources
from napari_fusion.methods.base import Method
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.prepare.scans.windows import window_of_limits
from napari_fusion.viewer.automatic import Automatic, surveyed
from napari_fusion.viewer.controls import Tabs, button, checkbox, combo, label, row, stack
from napari_fusion.viewer.panels.compare import ComparePanel
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.inspect import InspectPanel
from napari_fusion.viewer.panels.retouch import RetouchPanel
from napari_fusion.viewer.panels.save import SavePanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.preview import Preview
from napari_fusion.viewer.proposals import job_for
from napari_fusion.viewer.request import LayerRequest, Run
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work
from napari_fusion.viewer.tiles import filler
from napari_fusion.viewer.workarounds import guard_removals, unproxied

WIDTH = 350
_POLL_MS = 100


class FusionWidget(QWidget):
    """Gathers a request from its panels. What is done with it is the library's business."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        viewer = unproxied(napari_viewer)
        guard_removals(viewer)
        self.session = session = Session(viewer, self.request, self)
        self.status = session.status
        self.preview = Preview(session)
        self.input = InputPanel(session)
        self.settings = SettingsPanel(session)
        self.automatic = Automatic(self.settings)
        self.compare = ComparePanel(session, self.settings)
        self.inspect = InspectPanel(session)
        self.retouch = RetouchPanel(session)
        self.save = SavePanel(session, self.settings)
        self.job = combo("What the sources are. It picks the method and its settings.")
        self.job.setPlaceholderText("Loaded recipe")
        for preset in PRESETS.values():
            self.job.addItem(preset.title, preset.name)
        self.summary = label(faint=True)
        self.fuse_button = button("Fuse", self.fuse)
        self.keep = checkbox("Keep the last result", "Add new layers, in place of updating these.")
        self._proposed = AUTO
        self._lay_out()
        self._connect()
        self._take_job(0)
        self._input_changed()

    @property
    def is_busy(self) -> bool:
        return self.session.tasks.is_busy or bool(self.session.progress) or self.preview.is_due

    def request(self) -> LayerRequest:
        """Return what Fuse would do now; raise a `FusionError` that says why it cannot."""
        choice, recipe = self.input.choice(), self.settings.recipe()
        recipe = self.automatic.with_choices(recipe)
        if self.settings.use_limits.isChecked():
            shown = (layers[0].contrast_limits for layers, _ in choice.groups)
            recipe = recipe.updated({"windows": [window_of_limits(*limits) for limits in shown]})
        if choice.axes and len({image.axes for image in choice.images}) == 1:
            stated = choice.axes if has_lengths(choice.axes) else choice.images[0].axes
            recipe = replace(recipe, axes=stated)
        guides, key = self.settings.guides.guides(choice)
        guides = replace(guides, retouch=self.retouch.labels_for(choice))
        return LayerRequest(
            inputs=choice.images,
            recipe=recipe,
            guides=guides,
            resources=self.settings.resources(),
            choice=choice,
            guides_key=key,
            rectangle=self.input.rectangle(),
        )

    def fuse(self) -> None:
        self.input.settle()
        self.session.tasks.after("propose", self._start_fusing)

    def event(self, event: QEvent | None) -> bool:
        # When its dock is closed, napari only takes the widget's parent away.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.preview.pause()
            self.compare.leave()
            self.session.close()
            for timer in self.findChildren(QTimer):
                timer.stop()
        return super().event(event)

    def _lay_out(self) -> None:
        panels = (self.settings, self.compare, self.inspect, self.retouch, self.save)
        titles = ("Settings", "Compare", "Inspect", "Retouch", "Save")
        self.tabs = Tabs(dict(zip(titles, panels, strict=True)))
        self.fuse_button.setStyleSheet("font-weight: bold; padding: 6px")
        self.keep.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.keep.hide()
        first_screen = (self.input, row("Job", self.job), self.summary)
        action = row(self.fuse_button, self.keep)
        layout = stack(self, *first_screen, action, self.status, self.tabs)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.setStretchFactor(self.tabs, 1)
        self.setMinimumWidth(WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _connect(self) -> None:
        session = self.session
        self.input.changed.connect(self._input_changed)
        self.input.adjusted.connect(self._reconsider)
        self.job.activated.connect(self._pick_job)
        self.settings.edited.connect(self._settings_edited)
        self.settings.machine.edited.connect(self._check)
        self.settings.live.toggled.connect(self._switch_preview)
        self.compare.adopted.connect(self._adopt)
        self.save.loaded.connect(self._take_recipe)
        self.status.cancel_button.clicked.connect(self.preview.pause)
        session.result_changed.connect(self.preview.stop)
        session.result_changed.connect(self.keep.show)
        session.tasks_changed.connect(self._show_progress)
        session.listen(session.viewer.layers.events.removed, lambda e: filler().forget(e.value))
        poll = QTimer(self)
        poll.timeout.connect(self._show_progress)
        poll.start(_POLL_MS)

    def _show_progress(self) -> None:
        self.status.show_progress(self.session.progress)

    def _input_changed(self) -> None:
        self.preview.stop()
        self.session.tasks.cancel("propose")
        if not self.session.tasks.is_running("fuse"):
            self.status.clear()
        merged = self.input.as_channels.isChecked()
        self.settings.guides.show_sources([] if merged else self.input.chosen)
        with suppress(FusionError):
            name = job_for(self.input.choice())
            # The user's own choice of job stands for as long as the layers ask for nothing new.
            if name != self._proposed and self.job.currentIndex() >= 0:
                self._proposed = name
                self._take_job(self.job.findData(name))
        if self._survey():
            self._show_problem("")
        else:
            self._check()

    def _survey(self) -> bool:
        """Start to look at the layers if the job is the automatic one, and say whether it is."""
        if self.job.currentData() != AUTO:
            return False
        self.summary.setText(PRESETS[AUTO].summary)
        try:
            choice = self.input.choice()
            guides = self.settings.guides.guides(choice)[0]
            request = Request(
                inputs=choice.images, guides=guides, resources=self._local_resources()
            )
            work = self._look(self.automatic.question(request))
        except FusionError:
            return False
        self.session.tasks.cancel("check")
        self.session.tasks.start("propose", "Looking at the layers", work, UNSEEN_SECONDS)
        return True

    def _look(self, request: Request) -> Work:
        try:
            recipe = surveyed(request)
        except FusionError:
            yield self._check  # This shows the cause beside the Fuse button.
        else:
            yield partial(self._take_choices, recipe)

    def _take_choices(self, recipe: Recipe) -> None:
        with suppress(FusionError):  # Half-typed text, which the check points out.
            self.automatic.show(recipe)
        self._reconsider()

    def _local_resources(self) -> Resources:
        """Checks run on every keystroke, and half an address must never be dialled."""
        return replace(self.settings.resources(), scheduler=None, scratch=None)

    def _pick_job(self, index: int) -> None:
        self.session.tasks.cancel("propose")
        self._take_job(index)
        self._input_adjusted()

    def _input_adjusted(self) -> None:
        if not self._survey():
            self._reconsider()

    def _reconsider(self) -> None:
        """Keep a preview up to date, but start none."""
        self._check()
        if self.preview.layers.layers:
            self.preview.schedule()

    def _take_job(self, index: int) -> None:
        self.job.setCurrentIndex(index)
        preset = PRESETS[self.job.currentData()]
        self.summary.setText(preset.summary)
        self.settings.show_recipe(from_preset(preset))
        self.automatic.restart()

    @reporting
    def _take_recipe(self, recipe: Recipe, retouch: Retouch | None) -> None:
        self.session.tasks.cancel("propose")
        self.preview.stop()
        self.status.clear()
        self.job.setCurrentIndex(-1)
        self.summary.setText("Press Fuse to repeat it on the ticked layers.")
        self.settings.show_recipe(recipe)
        self.automatic.restart()
        self.settings.use_limits.setChecked(False)
        self.input.take_recipe(recipe)
        for name in set(recipe.guides) - ({"retouch"} if retouch else set()):
            what = name.replace("_", " ")
            self.status.show_warning(f"The recipe was made with {what}; choose the same again.")
        if self.input.chosen:
            self.retouch.adopt(self.input.chosen[0], retouch)
        elif retouch is not None:
            raise FusionError("The recipe has retouching; tick its layers, and load it again.")
        self._check()

    def _adopt(self, method: Method) -> None:
        self.settings.show_method(method)
        self.settings.forms["layout"].show_values({"channel_methods": ()})
        self.fuse()

    def _settings_edited(self) -> None:
        self.input.leave_out(self.settings.guides.layers_in_use)
        self._check()
        with suppress(FusionError):
            if self.automatic.take_edits():
                self._survey()
        if self.settings.live.isChecked() and self.compare.candidates is None:
            self.preview.schedule()

    def _switch_preview(self, wanted: bool) -> None:
        (self.preview.schedule if wanted else self.preview.stop)()

    def _check(self) -> None:
        """Disable Fuse if the request is refused before any pixel is read."""
        self.session.tasks.cancel("check")
        try:
            request = self.request()
        except FusionError as error:
            self._show_problem(str(error))
        else:
            if explanation := self.automatic.explanation(request.recipe):
                self.summary.setText(explanation)
            work = self._try(replace(request, resources=self._local_resources()))
            self.session.tasks.start("check", "Checking", work, UNSEEN_SECONDS)

    def _try(self, request: LayerRequest) -> Work:
        problem = ""
        try:
            _check_request(request)
        except FusionError as error:
            problem = str(error)
        yield partial(self._show_problem, problem)

    def _show_problem(self, problem: str) -> None:
        self.status.problem.replace(problem)
        self.fuse_button.setEnabled(not problem)

    @reporting
    def _start_fusing(self) -> None:
        request = self.request()
        self.preview.pause()
        self.compare.leave()
        self.status.clear()
        # An array in memory may have been edited in place since the last run.
        editable = any(isinstance(layer.data, np.ndarray) for layer in request.choice.layers)
        earlier = None if editable else self.session.latest_run
        self.session.start("fuse", "Preparing", self._work(request, earlier, self.keep.isChecked()))

    def _work(self, request: LayerRequest, earlier: Run | None, keep_earlier: bool) -> Work:
        run = self.session.latest_run = request.run(earlier)
        self.preview.watch_iterations(run)
        yield from self.session.finish(run, keep_earlier)


def _check_request(request: LayerRequest) -> None:
    """Refuse what the plan refuses, and pass on its warnings. Notes belong to a real run."""
    with held_messages() as messages:
        plan = request.plan()
    sources = plan.outline.sources
    alone = len(sources.images) == len(request.inputs) == 1 and sources.stack is None
    if alone and not request.recipe.method.works_alone:
        name = request.choice.layers[0].name
        raise FusionError(
            f"{name} is a single picture; tick a stack, or two or more layers, or pick a job "
            "such as Colour to grey."
        )
    request.region_in(plan.outline.image)
    tell(message for message in messages + plan.remarks if message[0] is warn)

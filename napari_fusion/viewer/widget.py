"""The dock widget: input, job and Fuse, with everything else behind a row of tabs."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_fusion.api.presets import AUTO
from napari_fusion.api.recipe import Recipe, from_preset
from napari_fusion.api.request import Request
from napari_fusion.core.axes import has_lengths
from napari_fusion.core.errors import FusionError
from napari_fusion.engine.resources import Resources
from napari_fusion.methods.base import Method
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.prepare.scans.windows import window_of_limits
from napari_fusion.samples.warming import compile_in_background
from napari_fusion.viewer.automatic import Automatic, surveyed
from napari_fusion.viewer.closing import guard_window
from napari_fusion.viewer.controls import Tabs, button, checkbox, delayed, label, row, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.jobs import JOBS, MOSAIC, JobBox
from napari_fusion.viewer.layers import role_of
from napari_fusion.viewer.panels.batch import BatchPanel
from napari_fusion.viewer.panels.compare import ComparePanel
from napari_fusion.viewer.panels.fields import FieldSwitch
from napari_fusion.viewer.panels.frames import FramesPanel
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.inspect import InspectPanel
from napari_fusion.viewer.panels.measure import MeasurePanel
from napari_fusion.viewer.panels.retouch import RetouchPanel
from napari_fusion.viewer.panels.save import SavePanel
from napari_fusion.viewer.panels.scans import ScansPanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.positions import move_well_names, name_positions
from napari_fusion.viewer.preview import Preview
from napari_fusion.viewer.proposals import job_for
from napari_fusion.viewer.request import LayerRequest, Run, check_request
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work
from napari_fusion.viewer.tiles import filler
from napari_fusion.viewer.workarounds import guard_removals, unproxied

WIDTH = 350
_POLL_MS = 100
_CACHED_SECONDS = 5  # Kernels that were compiled before are found within this time.
_OF_ONE_STACK = ("skip_frames", "frame_order")
_SURVEYED = (AUTO, MOSAIC.name)


class FusionWidget(QWidget):
    """Gathers a request from its panels. What is done with it is the library's business."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        viewer = unproxied(napari_viewer)
        guard_removals(viewer)
        name_positions(viewer)
        self.session = session = Session(viewer, self.request, self)
        self.status = session.status
        self.preview = Preview(session)
        self.input = InputPanel(session)
        self.settings = SettingsPanel(session)
        self.automatic = Automatic(self.settings)
        self.scans = ScansPanel(session, self.input, self.settings)
        self.compare = ComparePanel(session, self.settings)
        self.inspect = InspectPanel(session)
        self.retouch = RetouchPanel(session)
        self.save = SavePanel(session, self.settings)
        self.frames = FramesPanel(session, self.input, self.settings)
        self.measure = MeasurePanel(session)
        self.batch = BatchPanel(session, self.request_for)
        self.job = JobBox()
        self.outlines = FieldSwitch(session)
        self.summary = label(faint=True)
        self.fuse_button = button("Fuse", self.fuse)
        self.keep = checkbox("Keep the last result", "Add new layers, in place of updating these.")
        self._proposed = AUTO
        self._compiler = compile_in_background()
        self._quiet_until = time.monotonic() + _CACHED_SECONDS
        self._lay_out()
        self._connect()
        self._take_job(AUTO)
        self._input_changed()
        self._resume()

    @property
    def is_busy(self) -> bool:
        return self.session.tasks.is_busy or bool(self.session.progress) or self.preview.is_due

    def request(self) -> LayerRequest:
        """Return what Fuse would do now; raise a `FusionError` that says why it cannot."""
        choice, recipe = self.input.choice(), self.settings.recipe()
        self.input.calibration.check()
        recipe = self.automatic.with_choices(
            recipe.updated(self.input.calibration.settings(choice))
        )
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
            guide_layers=self.settings.guides.layers(),
            rectangle=self.input.rectangle(),
        )

    def request_for(self, inputs: list[str]) -> Request:
        """Return the present job for other files, without what holds only for the ticked stack."""
        self.input.settle()
        request = Request(inputs=inputs, resources=self.settings.resources())
        settings: dict[str, Any] = dict.fromkeys(_OF_ONE_STACK, ())
        if choice := self._choice():
            guides = self.settings.guides.guides(choice)[0]
            frames = Guides(flat_field=guides.flat_field, dark_frame=guides.dark_frame)
            request = replace(request, axes=choice.axes, guides=frames)
            settings |= self.input.calibration.settings(choice)
        self.automatic.take_edits()
        own, has_own_method = self.automatic.edits
        if self.job.name in _SURVEYED and not has_own_method:
            given = {name: value for name, value in settings.items() if value}
            kept = {name: value for name, value in own.items() if name not in _OF_ONE_STACK}
            return replace(request, settings=kept | given)
        return replace(request, recipe=self.settings.recipe().updated(settings))

    def fuse(self) -> None:
        self.input.settle()
        self.session.tasks.after("propose", self._start_fusing)

    def event(self, event: QEvent | None) -> bool:
        # When its dock is closed, napari only takes the widget's parent away.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.preview.stop()
            self.compare.leave()
            self.scans.leave()
            self.retouch.leave()
            self.session.close()
            for timer in self.findChildren(QTimer):
                timer.stop()
        return super().event(event)

    def _lay_out(self) -> None:
        self._panels: dict[str, QWidget] = {
            "Scans": self.scans,
            "Frames": self.frames,
            "Settings": self.settings,
            "Compare": self.compare,
            "Batch": self.batch,
            "Inspect": self.inspect,
            "Measure": self.measure,
            "Retouch": self.retouch,
            "Save": self.save,
        }
        self.tabs = Tabs(self._panels)
        self.fuse_button.setStyleSheet("font-weight: bold; padding: 6px")
        self.keep.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.keep.hide()
        first_screen = (self.input, row("Job", self.job), self.summary)
        action = row(self.fuse_button, self.keep)
        layout = stack(self, *first_screen, action, self.outlines, self.status, self.tabs)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.setStretchFactor(self.tabs, 1)
        self.setMinimumWidth(WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _connect(self) -> None:
        session = self.session
        self.input.changed.connect(self._input_changed)
        self.input.adjusted.connect(self._layers_edited)
        self.input.calibrated.connect(self._calibrated)
        self.input.union.clicked.connect(self._switch_union)
        self.keep.toggled.connect(partial(setattr, session, "keeps_earlier"))
        self.job.picked.connect(self._pick_job)
        self.settings.edited.connect(self._settings_edited)
        self.settings.machine.edited.connect(self._check)
        self.settings.live.toggled.connect(self._switch_preview)
        self.compare.adopted.connect(self._adopt)
        self.save.loaded.connect(self._take_recipe)
        self.save.asked.connect(self._get_ready)
        self.status.cancel_button.clicked.connect(self.preview.pause)
        session.result_changed.connect(self.preview.stop)
        session.result_changed.connect(self.keep.show)
        session.result_changed.connect(self._offer)
        session.result_changed.connect(self._remember_job)
        session.retouched.connect(self._reconsider)
        session.tasks_changed.connect(self._show_progress)
        session.tasks_changed.connect(lambda: guard_window(self))
        session.listen(session.viewer.layers.events.removed, lambda e: filler().forget(e.value))
        session.follow(session.viewer.layers.events.removed, delayed(self, 0, self._offer).start)
        poll = QTimer(self)
        poll.timeout.connect(self._show_progress)
        poll.start(_POLL_MS)

    def _resume(self) -> None:
        """Go on with the result that an earlier widget has left, and with its settings."""
        session = self.session
        if session.result is None:
            return
        request, selection = session.result.run.request, session.viewer.layers.selection
        if not any(x in selection and role_of(x) == "source" for x in self.input.chosen):
            self.input.choose(list(request.choice.layers))
        if tuple(self.input.chosen) == request.choice.layers and session.layers.job is not None:
            session.tasks.cancel("propose")
            name, edits = session.layers.job
            self.input.take_choice(request.choice)
            self.settings.guides.transforms.setText(request.guides.transforms or "")
            self._take_job(name)
            self.settings.show_recipe(request.recipe)
            self.automatic.restart(*edits)
            self._input_adjusted()
        session.result_changed.emit()

    def _choice(self) -> Choice | None:
        with suppress(FusionError):
            return self.input.choice()
        return None

    def _offer(self) -> None:
        """Show only the jobs, settings and tabs that apply."""
        choice, result = self._choice(), self.session.result if self.session.layers.layers else None
        self.outlines.setVisible(result is not None and result.is_stitched)
        self.input.union.setChecked(self.settings.forms["volumes"].fields["grid"].value == "union")
        self.input.describe(choice)
        self.settings.offer(choice)
        tests = {title: getattr(panel, "applies", None) for title, panel in self._panels.items()}
        self.tabs.offer(
            [t for t, applies in tests.items() if not applies or applies(choice, result)]
        )

    def _show_progress(self) -> None:
        self.status.show_progress(self.session.progress)
        is_compiling = self._compiler is not None and self._compiler.poll() is None
        self.status.show_compiling(is_compiling and time.monotonic() > self._quiet_until)

    def _input_changed(self) -> None:
        self.preview.stop()
        self.session.tasks.cancel("propose")
        if not self.session.tasks.is_running("fuse"):
            self.status.clear()
        merged = self.input.as_channels.isChecked()
        self.settings.guides.show_sources([] if merged else self.input.chosen)
        self.job.offer(choice := self._choice())
        if choice is not None:
            name = job_for(choice)
            # The user's own choice of job stands for as long as the layers ask for nothing new.
            if name != self._proposed and self.job.name is not None:
                self._proposed = name
                self._take_job(name)
        self._offer()
        if self._survey():
            self._show_problem("")
        else:
            self._check()

    def _survey(self) -> bool:
        """Start to look at the layers if the job leaves choices open, and say whether it does."""
        if self.job.name not in _SURVEYED:
            return False
        self.summary.setText(JOBS[str(self.job.name)].summary)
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

    def _pick_job(self, name: str) -> None:
        self.session.tasks.cancel("propose")
        self._take_job(name)
        self._input_adjusted()

    def _input_adjusted(self) -> None:
        if not self._survey():
            self._reconsider()

    def _layers_edited(self) -> None:
        # The edit may have mended what the survey was refused for.
        if not (self.automatic.is_undecided and self._survey()):
            self._reconsider()

    def _reconsider(self) -> None:
        """Keep a preview up to date, but start none."""
        self._check()
        if self.preview.layers.layers:
            self.preview.schedule()

    def _calibrated(self) -> None:
        """A result keeps the scale that it was fused with, so it is fused again."""
        result, choice = self.session.result, self.input.choice()
        self.retouch.put_down()
        move_well_names(self.session.viewer, choice.images[0], choice.frame)
        self.session.viewer.reset_view()
        self._reconsider()
        if result is not None and result.choice.layers == choice.layers:
            self.fuse()

    def _switch_union(self, wanted: bool) -> None:
        self.settings.forms["volumes"].fields["grid"].value = "union" if wanted else "first"

    def _take_job(self, name: str | None) -> None:
        self.job.take(name)
        frames: dict[str, Any] = {}
        with suppress(FusionError):
            frames = {
                n: x for n in _OF_ONE_STACK if (x := self.settings.forms["layout"].values()[n])
            }
        if name is not None:
            self.summary.setText(JOBS[name].summary)
            self.settings.show_recipe(from_preset(JOBS[name]).updated(frames))
        self.automatic.restart({**frames, **(MOSAIC.settings if name == MOSAIC.name else {})})

    @reporting
    def _take_recipe(self, recipe: Recipe, retouch: Retouch | None) -> None:
        self.session.tasks.cancel("propose")
        self.preview.stop()
        self.status.clear()
        self.job.take(None)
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
            if self.automatic.take_edits() or self.automatic.is_undecided:
                self._survey()
        if self.settings.live.isChecked() and self.compare.candidates is None:
            self.preview.schedule()

    def _switch_preview(self, wanted: bool) -> None:
        (self.preview.schedule if wanted else self.preview.stop)()

    def _check(self) -> None:
        """Disable Fuse if the request is refused before any pixel is read."""
        self.session.tasks.cancel("check")
        self._offer()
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
            check_request(request)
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
        self.session.start("fuse", "Preparing", self._work(request, earlier))

    def _get_ready(self) -> None:
        """Before a save or a copy, which take what is on screen."""
        self.compare.leave()
        self.input.settle()

    def _remember_job(self) -> None:
        self.session.layers.job = self.job.name, self.automatic.edits

    def _work(self, request: LayerRequest, earlier: Run | None) -> Work:
        run = self.session.latest_run = request.run(earlier)
        self.preview.watch_iterations(run)
        yield from self.session.finish(run)

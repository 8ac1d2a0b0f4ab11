"""The dock widget: it lays the panels out, passes on their changes, and gathers their request."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import Request
from napari_fusion.core.axes import has_lengths
from napari_fusion.core.errors import FusionError
from napari_fusion.methods.base import Method
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.prepare.scans.windows import window_of_limits
from napari_fusion.viewer.closing import guard_window
from napari_fusion.viewer.controls import Tabs, delayed, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import role_of
from napari_fusion.viewer.panels.base import ResultPanel
from napari_fusion.viewer.panels.batch import BatchPanel
from napari_fusion.viewer.panels.compare import ComparePanel
from napari_fusion.viewer.panels.fields import FieldSwitch
from napari_fusion.viewer.panels.frames import FramesPanel
from napari_fusion.viewer.panels.fuse import FusePanel
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.inspect import InspectPanel
from napari_fusion.viewer.panels.job import JobPanel
from napari_fusion.viewer.panels.measure import MeasurePanel
from napari_fusion.viewer.panels.retouch import RetouchPanel
from napari_fusion.viewer.panels.save import SavePanel
from napari_fusion.viewer.panels.scans import ScansPanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.positions import move_well_names, name_positions
from napari_fusion.viewer.preview import Preview
from napari_fusion.viewer.request import LayerRequest
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.stage import removing_together
from napari_fusion.viewer.tiles import filler
from napari_fusion.viewer.workarounds import (
    guard_removals,
    spare_old_objects,
    unbox_brush,
    unproxied,
)

WIDTH = 350


class FusionWidget(QWidget):
    """Input, Job and Fuse, with everything else behind a row of tabs."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        viewer = unproxied(napari_viewer)
        guard_removals(viewer)
        spare_old_objects(viewer)
        unbox_brush(viewer)
        name_positions(viewer)
        self.session = session = Session(viewer, self.request, self)
        self.status = session.status
        self.preview = Preview(session)
        self.input = InputPanel(session)
        self.settings = SettingsPanel(session)
        self.jobs = JobPanel(session, self.input, self.settings)
        self.fusing = FusePanel(session, self.settings, self.preview)
        self.scans = ScansPanel(session, self.input, self.settings)
        self.compare = ComparePanel(session, self.settings)
        self.inspect = InspectPanel(session)
        self.retouch = RetouchPanel(session)
        self.save = SavePanel(session, self.settings)
        self.frames = FramesPanel(session, self.input, self.settings)
        self.measure = MeasurePanel(session)
        self.batch = BatchPanel(session, self.request_for)
        self.outlines = FieldSwitch(session)
        self.job, self.summary = self.jobs.box, self.jobs.summary
        self.fuse_button, self.keep = self.fusing.button, self.fusing.keep
        self._lay_out()
        self._connect()
        self._input_changed()
        # A stack that the user has selected since the dock was closed goes before the result's.
        selection = viewer.layers.selection
        self._resume(not any(x in selection and role_of(x) == "source" for x in self.input.chosen))

    @property
    def is_busy(self) -> bool:
        return self.session.tasks.is_busy or bool(self.session.progress) or self.preview.is_due

    def request(self) -> LayerRequest:
        """Return what Fuse would do now; raise a `FusionError` that says why it cannot."""
        choice, recipe = self.input.choice(), self.settings.recipe()
        self.input.calibration.check()
        recipe = self.jobs.with_choices(recipe.updated(self.input.calibration.settings(choice)))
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
        """Return the present job for other files."""
        self.input.settle()
        request = Request(inputs=inputs, resources=self.settings.resources())
        if (choice := self._choice()) is None:
            return self.jobs.for_other_stacks(request, {})
        guides = self.settings.guides.guides(choice)[0]
        frames = Guides(flat_field=guides.flat_field, dark_frame=guides.dark_frame)
        request = replace(request, axes=choice.axes, guides=frames)
        return self.jobs.for_other_stacks(request, self.input.calibration.settings(choice))

    def fuse(self) -> None:
        self.fusing.fuse()

    def event(self, event: QEvent | None) -> bool:
        # When its dock is closed, napari only takes the widget's parent away.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.compare.leave()
            with removing_together():
                self.preview.stop()
                for panel in (self.scans, self.retouch, self.batch):
                    panel.leave()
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
        first_screen = (self.input, self.jobs, self.fusing)
        layout = stack(self, *first_screen, self.outlines, self.status, self.tabs)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.setStretchFactor(self.tabs, 1)
        self.setMinimumWidth(WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _connect(self) -> None:
        session = self.session
        self.input.changed.connect(self._input_changed)
        self.input.adjusted.connect(self._layers_edited)
        self.input.calibrated.connect(self._calibrated)
        self.input.calibration.followers = self._made_of
        self.input.union.clicked.connect(self._switch_union)
        self.jobs.decided.connect(self._reconsider)
        self.fusing.asked.connect(self.input.settle)
        self.fusing.started.connect(self.compare.leave)
        self.tabs.opened.connect(self._tab_opened)
        self.settings.edited.connect(self._settings_edited)
        self.settings.machine.edited.connect(self._check)
        self.settings.live.toggled.connect(self._switch_preview)
        self.compare.adopted.connect(self._adopt)
        self.save.loaded.connect(self._take_recipe)
        self.save.asked.connect(self._get_ready)
        self.status.cancel_button.clicked.connect(self.preview.pause)
        session.result_changed.connect(self.preview.stop)
        session.result_changed.connect(self._offer)
        session.fused.connect(self._remember_job)
        session.resumed.connect(self._resume)
        session.retouched.connect(self._reconsider)
        session.tasks_changed.connect(lambda: guard_window(self, session.viewer))
        session.listen(session.viewer.layers.events.removed, lambda e: filler().forget(e.value))
        session.follow(session.viewer.layers.events.removed, delayed(self, 0, self._offer).start)

    def _resume(self, with_its_layers: bool = True) -> None:
        """Go on with an earlier result, and with its settings."""
        session = self.session
        if session.result is None:
            return
        request, guides = session.result.run.request, self.settings.guides
        in_use = [x for chosen in request.guide_layers.values() for x in _listed(chosen)]
        # A mask or a flat field is often the layer that was opened, and so selected, last.
        if with_its_layers or set(self.input.chosen) & set(in_use):
            self.input.choose(list(request.choice.layers))
        if tuple(self.input.chosen) == request.choice.layers and session.layers.job is not None:
            state, machine = session.layers.job
            self.input.take_choice(request.choice)
            guides.take_layers(request.guide_layers)
            self.input.leave_out(guides.layers_in_use)
            guides.transforms.setText(request.guides.transforms or "")
            self.settings.machine.show_values(machine)
            self.jobs.take_recipe(request.recipe, state)
            self.preview.stop()
            if not self.jobs.survey():
                self._check()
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

    def _input_changed(self) -> None:
        self.preview.stop()
        if not self.session.tasks.is_running("fuse"):
            self.status.clear()
        merged = self.input.as_channels.isChecked()
        self.settings.guides.show_sources([] if merged else self.input.chosen)
        self.jobs.offer(self._choice())
        self._offer()
        if self.jobs.survey():
            self.fusing.show_problem("")
        else:
            self._check()

    def _layers_edited(self) -> None:
        # The edit may have mended what the survey was refused for.
        if not (self.jobs.is_undecided and self.jobs.survey()):
            self._reconsider()

    def _reconsider(self) -> None:
        """Keep a preview up to date, but start none. One that is hidden would go stale."""
        self._check()
        self._switch_preview(self.session.awaits_preview or bool(self.session.shown_preview()))

    def _made_of(self, choice: Choice) -> list[Layer]:
        """Return the layers that lie on a choice, and so are scaled with it."""
        result, layers = self.session.result, list(self.preview.layers.layers.values())
        if result is not None and result.choice.layers == choice.layers:
            for group in (self.session.layers, self.inspect.layers, self.measure.layers):
                layers += group.layers.values()
            layers += self.measure.drawn
        return layers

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

    @reporting
    def _take_recipe(self, recipe: Recipe, retouch: Retouch | None) -> None:
        self.preview.stop()
        self.status.clear()
        self.jobs.take_recipe(recipe)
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
            if self.jobs.take_edits() or self.jobs.is_undecided:
                self.jobs.survey()
        if self.settings.live.isChecked() and self.compare.candidates is None:
            self.preview.schedule()

    def _switch_preview(self, wanted: bool) -> None:
        (self.preview.schedule if wanted else self.preview.stop)()

    def _check(self) -> None:
        self._offer()
        if (request := self.fusing.check()) is not None:
            self.jobs.explain(request.recipe)

    def _tab_opened(self, title: str | None) -> None:
        if not self.session.tasks.is_running("fuse"):
            self.status.tidy()
        if isinstance(self._panels.get(title or ""), ResultPanel):
            self.compare.leave()

    def _get_ready(self) -> None:
        """Before a save or a copy, which take what is on screen."""
        self.status.tidy()
        self.compare.leave()
        self.input.settle()

    def _remember_job(self) -> None:
        self.status.keep_findings()
        with suppress(FusionError):
            self.session.layers.job = self.jobs.state, self.settings.machine.values()


def _listed(chosen: Any) -> list[Any]:
    return chosen if isinstance(chosen, list) else [chosen]

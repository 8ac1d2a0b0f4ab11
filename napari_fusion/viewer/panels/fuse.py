"""The Fuse button, the check that enables it, and the progress of all work."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_fusion.core.errors import FusionError
from napari_fusion.samples.warming import compile_in_background
from napari_fusion.viewer.controls import button, checkbox, row, stack
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.preview import Preview
from napari_fusion.viewer.request import LayerRequest, Run, check_request
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work

_POLL_MS = 100
_CACHED_SECONDS = 5  # Kernels that were compiled before are found within this time.


class FusePanel(QWidget):
    asked = Signal()  # Before the request is looked at.
    started = Signal()

    def __init__(self, session: Session, settings: SettingsPanel, preview: Preview) -> None:
        super().__init__()
        self.session, self._settings, self._preview = session, settings, preview
        self.button = button("Fuse", self.fuse)
        self.button.setStyleSheet("font-weight: bold; padding: 6px")
        self.keep = checkbox("Keep the last result", "Add new layers, in place of updating these.")
        self.keep.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        stack(self, row(self.button, self.keep))
        self.keep.hide()
        self._compiler = compile_in_background()
        self._quiet_until = time.monotonic() + _CACHED_SECONDS

        self.keep.toggled.connect(partial(setattr, session, "keeps_earlier"))
        session.result_changed.connect(self.keep.show)
        session.tasks_changed.connect(self._show_progress)
        poll = QTimer(self)
        poll.timeout.connect(self._show_progress)
        poll.start(_POLL_MS)

    def fuse(self) -> None:
        self.asked.emit()
        self.session.tasks.after("propose", self._start)

    def check(self) -> LayerRequest | None:
        """Disable Fuse if the request is refused before any pixel is read. Return the request."""
        self.session.tasks.cancel("check")
        try:
            request = self.session.request()
        except FusionError as error:
            self.show_problem(str(error))
            return None
        work = self._try(replace(request, resources=self._settings.local_resources()))
        self.session.tasks.start("check", "Checking", work, UNSEEN_SECONDS)
        return request

    def show_problem(self, problem: str) -> None:
        self.session.status.problem.replace(problem)
        self.button.setEnabled(not problem)

    def _try(self, request: LayerRequest) -> Work:
        problem = ""
        try:
            check_request(request)
        except FusionError as error:
            problem = str(error)
        yield partial(self.show_problem, problem)

    @reporting
    def _start(self) -> None:
        request = self.session.request()
        self._preview.pause()
        self.started.emit()
        self.session.status.clear()
        # An array in memory may have been edited in place since the last run.
        editable = any(isinstance(layer.data, np.ndarray) for layer in request.choice.layers)
        earlier = None if editable else self.session.latest_run
        self.session.start("fuse", "Preparing", self._work(request, earlier))

    def _work(self, request: LayerRequest, earlier: Run | None) -> Work:
        run = self.session.latest_run = request.run(earlier)
        self._preview.watch_iterations(run)
        yield from self.session.finish(run)

    def _show_progress(self) -> None:
        status = self.session.status
        status.show_progress(self.session.progress)
        is_compiling = self._compiler is not None and self._compiler.poll() is None
        status.show_compiling(is_compiling and time.monotonic() > self._quiet_until)

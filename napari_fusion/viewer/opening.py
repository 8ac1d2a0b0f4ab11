"""Files as layers, and the choice among the series of a file or a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari
from qtpy.QtWidgets import QApplication, QDialog, QDialogButtonBox

from napari_fusion import io
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import derived
from napari_fusion.core.progress import held_messages
from napari_fusion.io.frames import as_intended
from napari_fusion.viewer.controls import Checklist, label, stack
from napari_fusion.viewer.layers import LayerData, source_layers

_TICKED_UNASKED = 3


class SeriesDialog(QDialog):
    def __init__(self, path: str, names: Sequence[str]) -> None:
        windows = [w for w in QApplication.topLevelWidgets() if w.inherits("QMainWindow")]
        super().__init__(QApplication.activeWindow() or next(iter(windows), None))
        self.setWindowTitle("Choose series")
        self.list = Checklist(most_rows=16)
        self.list.show_items(names, range(len(names) if len(names) <= _TICKED_UNASKED else 0))
        kinds = QDialogButtonBox.StandardButton
        self.buttons = QDialogButtonBox(kinds.Open | kinds.Cancel)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        question = label(f"{Path(path).name} holds {len(names)} series. Tick those to open.")
        stack(self, question, self.list, self.buttons).setContentsMargins(10, 10, 10, 10)
        self.setMinimumWidth(480)
        self.finished.connect(self.deleteLater)


def open_paths(path: str | Sequence[str]) -> list[Any]:
    """Open a file, a folder or a list of frames lazily. Of several series, the user picks."""
    source = path if isinstance(path, str) else path[0] if len(path) == 1 else as_intended(path)
    if not isinstance(source, str):
        return _opened(source, None)
    names = io.list_series(source)
    if len(names) < 2 or _are_positions(source, len(names)):
        return _opened(source, None)
    viewer = napari.current_viewer() if QApplication.instance() else None
    if viewer is None:
        return [layer for name in names for layer in _opened(source, name)]
    dialog = SeriesDialog(source, names)

    def add_layers() -> None:
        for index in dialog.list.ticked:
            for data, state, _ in _opened(source, names[index]):
                viewer.add_image(data, **state)

    dialog.accepted.connect(add_layers)
    dialog.show()  # It does not block, so that a script that opens such a folder never hangs.
    return [(None,)]  # napari's sign for a file that is dealt with, but gives no layer yet.


def _opened(source: str | Sequence[str], series: str | None) -> list[LayerData]:
    image = io.read(source, series=series)
    if series is not None:
        image = derived(image, name=series)
    return source_layers(image, opened=source, series=series)


def _are_positions(path: str, count: int) -> bool:
    """Whether a file's series are alike, and so open as the positions of one image."""
    try:
        with held_messages():  # The user is about to choose.
            return io.read(path).sizes.get("P") == count
    except FusionError:
        return False

"""The choice among the series of a file or a folder."""

from collections.abc import Callable, Sequence
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication, QDialog, QDialogButtonBox

from napari_fusion.viewer.controls import Checklist, label, stack
from napari_fusion.viewer.layers import LayerData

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


def ask_for_series(
    path: str, names: Sequence[str], open_series: Callable[[str], list[LayerData]]
) -> bool:
    """Let the user pick series for the current viewer; `False` if there is no window to ask in.

    The dialog does not block, so that a script that opens such a folder never hangs.
    """
    viewer: napari.Viewer | None = napari.current_viewer() if QApplication.instance() else None
    if viewer is None:
        return False
    dialog = SeriesDialog(path, names)

    def add_layers() -> None:
        for index in dialog.list.ticked:
            for data, state, _ in open_series(names[index]):
                viewer.add_image(data, **state)

    dialog.accepted.connect(add_layers)
    dialog.show()
    return True

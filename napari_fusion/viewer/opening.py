"""Files as layers, and the choice among the series of a file or a folder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QDialog, QDialogButtonBox

from napari_fusion import io
from napari_fusion.api.labels import read_labels
from napari_fusion.core.arrays import ArrayPixels, as_dask
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import held_messages
from napari_fusion.io import formats
from napari_fusion.io.frames import as_intended
from napari_fusion.samples import SAMPLES
from napari_fusion.viewer.controls import Checklist, label, stack
from napari_fusion.viewer.layers import ORIGIN, LayerData, origin_of, shows_uptake, source_layers
from napari_fusion.viewer.positions import WELL_NAMES, name_positions, opened_layers
from napari_fusion.viewer.scans import marks
from napari_fusion.viewer.scans.folders import scans_in
from napari_fusion.viewer.tasks import Listener, Step, Task, Work, waited_for
from napari_fusion.viewer.workarounds import spare_old_objects, unproxied

_TICKED_UNASKED = 3
_REFIT_MS = 100

# Opens one thing, given the scans that labels may belong to.
Opener = Callable[[Sequence[Image]], list[LayerData]]


class SeriesDialog(QDialog):
    def __init__(self, path: str, names: Sequence[str], ticked: int) -> None:
        windows = [w for w in QApplication.topLevelWidgets() if w.inherits("QMainWindow")]
        super().__init__(QApplication.activeWindow() or next(iter(windows), None))
        self.setWindowTitle("Choose series")
        self.list = Checklist(most_rows=16)
        self.list.show_items(names, range(ticked))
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
    viewer = _ready_viewer()
    source = path if isinstance(path, str) else path[0] if len(path) == 1 else as_intended(path)
    if not isinstance(source, str):
        return _in_turns(partial(_opened, source, None, ()))
    series, others = waited_for(partial(_contents, source))
    offered = [*series, *others]
    if viewer is None or len(offered) == 1:
        return _in_turns(partial(_all_of, [opener for _, opener in offered], _scans_shown(viewer)))
    usual = len(series) + sum(_is_labels(opener) for _, opener in others) if series else len(others)
    is_few = (len(series) or len(others)) <= _TICKED_UNASKED
    dialog = SeriesDialog(source, [name for name, _ in offered], usual if is_few else 0)

    def add(layer: LayerData) -> None:
        viewer.add_layer(Layer.create(*layer))

    def work(chosen: Sequence[Opener], scans: list[Image]) -> Work:
        """All is read first: decoders hold the interpreter, and a draw beside them would stall."""
        steps: list[Step] = []
        try:
            steps.extend(partial(add, layer) for layer in _all_of(chosen, scans))
        finally:  # The series before a damaged one still open.
            yield from steps

    def add_layers() -> None:
        steps = work([offered[index][1] for index in dialog.list.ticked], _scans_shown(viewer))
        viewer.status = f"Opening {Path(source).name}…"
        Task("Opening", steps, Listener(), lambda _: None)

    dialog.accepted.connect(add_layers)
    dialog.show()  # It does not block, so that a script that opens such a folder never hangs.
    return [(None,)]  # napari's sign for a file that is dealt with, but gives no layer yet.


def open_sample(name: str) -> list[LayerData]:
    def make() -> Iterator[LayerData]:
        sample = SAMPLES[name]
        made = sample.make()
        images = made if isinstance(made, list) else [made]
        for image in images:
            yield from opened_layers(image, preset=sample.preset)
        for image, mask in zip(images, sample.masks() if sample.masks else (), strict=False):
            yield from source_layers(mask, "mask", mask_of=image)

    _ready_viewer()
    return _in_turns(make)


def open_labels(path: str, scans: Sequence[Image]) -> list[LayerData]:
    """Open an RTSTRUCT, a SEG or a mask. Contours get the grid of the scan that they name."""
    files = marks.structure_files(path)
    if not files:
        return [marks.labels_layer(read_labels(path))]
    series, like = marks.series_named_in(files[0]), None
    if scans:
        with held_messages():
            loose = read_labels(path)
        like = scans[marks.owner_among(scans, loose, series) or 0]
        like = like if marks.overlap(loose, like) else None
    return [marks.labels_layer(read_labels(path, like), series=series)]


def _ready_viewer() -> Viewer | None:
    """Return the viewer that layers are about to be added to, if there is a window."""
    viewer = napari.current_viewer() if QApplication.instance() else None
    if viewer is not None:
        viewer = unproxied(viewer)
        waited_for(_warm_up)
        spare_old_objects(viewer)
        name_positions(viewer)
        viewer.layers.events.inserted.connect(_after_adding, position="last")
    return viewer


def _in_turns(make: Callable[[], Iterable[LayerData]]) -> list[LayerData]:
    """Return layers that napari will add in one go, and have the window go on meanwhile."""
    layers = waited_for(lambda: list(make()))
    for _, state, _ in layers[:-1]:
        if ORIGIN in state["metadata"]:
            state["metadata"][ORIGIN].has_next = True
    return layers


def _after_adding(event: Any) -> None:
    origin, viewer = origin_of(event.value), napari.current_viewer()
    if origin is not None and origin.has_next:
        QApplication.processEvents()
        origin.has_next = False
    elif WELL_NAMES in event.value.metadata and viewer is not None:
        QTimer.singleShot(_REFIT_MS, partial(_present_plate, unproxied(viewer), event.value))


def _present_plate(viewer: Viewer, names: Layer) -> None:
    """Offer the controls of the picture; those of the wells' names have narrowed the canvas."""
    if viewer.layers.selection.active is names and (at := viewer.layers.index(names)):
        viewer.layers.selection.active = viewer.layers[at - 1]
        viewer.reset_view()


@cache
def _warm_up() -> None:
    """napari imports much for its first layer; in a worker, nothing freezes."""
    Layer.create(as_dask(ArrayPixels(np.zeros((2, 2)))), layer_type="image")


def _contents(path: str) -> tuple[list[tuple[str, Opener]], list[tuple[str, Opener]]]:
    """Return the series at a path, and what else a patient's folder holds, each with its name."""
    is_dicom = formats.recognised(path) is formats.DICOM
    files = marks.structure_files(path) if is_dicom else []
    others: list[tuple[str, Opener]] = [
        (f"{file.name} (labels)", partial(open_labels, str(file))) for file in files
    ]
    # A lone series beside its own conversions opens without a question.
    if files or not io.can_read(path) or (is_dicom and scans_in(path) and io.list_series(path)):
        others += [(file.name, partial(_opened, str(file), None)) for file in scans_in(path)]
    names = _dicom_series(path) if others else io.list_series(path)
    if others and not names:
        return [], others
    if len(names) < 2 or _are_positions(path, len(names)):
        return [(Path(path).name, partial(_opened, path, None))], others
    return [(name, partial(_opened, path, name)) for name in names], others


def _dicom_series(path: str) -> list[str]:
    from napari_fusion.io.medical.dicom.reading import series_labels

    try:
        return series_labels(Path(path)) if Path(path).is_dir() else []
    except FusionError:  # It holds only contours, or other formats.
        return []


def _all_of(openers: Sequence[Opener], scans: list[Image]) -> Iterator[LayerData]:
    """Yield the layers from the bottom up: anatomy, then PET, then labels."""
    uptake, marked = [], []
    for opener in sorted(openers, key=_is_labels):
        for layer in opener(scans):
            if layer[2] != "image":
                marked.append(layer)
                continue
            image = layer[1]["metadata"][ORIGIN].image
            scans += [image] if image.metadata.scan and "Z" in image.axes else []
            if shows_uptake(image):
                uptake.append(layer)
            else:
                yield layer
    yield from (*uptake, *marked)


def _is_labels(opener: Opener) -> bool:
    return getattr(opener, "func", None) is open_labels


def _scans_shown(viewer: Any) -> list[Image]:
    return list(marks.volumes_in(viewer.layers).values()) if viewer else []


def _opened(
    source: str | Sequence[str], series: str | None, scans: Sequence[Image]
) -> list[LayerData]:
    image = io.read(source, series=series)
    if isinstance(source, str) and marks.is_mask(image):
        return open_labels(source, scans)
    if series is not None:
        image = derived(image, name=series)
    return opened_layers(image, opened=source, series=series)


def _are_positions(path: str, count: int) -> bool:
    """Whether a file's series are alike, and so open as the positions of one image."""
    if formats.recognised(path) is formats.DICOM:
        return False
    try:
        with held_messages():  # The user is about to choose.
            return io.read(path).sizes.get("P") == count
    except FusionError:
        return False

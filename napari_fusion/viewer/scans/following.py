"""Layers that move with a scan when the user moves it: its labels, and a PET that follows it."""

import weakref
from collections.abc import Callable, Mapping

import numpy as np
from napari.layers import Layer
from napari.utils.events import Event
from qtpy.QtCore import QObject, Signal

from napari_fusion.viewer.controls import delayed
from napari_fusion.viewer.scans.marks import (
    can_mark,
    marking_of,
    owner_among,
    straightening_labels,
    volumes_in,
)
from napari_fusion.viewer.scans.moves import hand_move, is_slanted, move_layer, straightening
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.tasks import Work

_CHANGES = {"scale", "translate", "rotate", "shear", "affine", "inserted", "removed", "name"}


class Followers(QObject):
    settled = Signal()  # Layers have come, gone or moved, and their followers have caught up.
    moved = Signal(object, object)  # A scan's layer, and by which matrix.

    def __init__(
        self,
        session: Session,
        leaders: Callable[[], Mapping[Layer, Layer]],
        reference: Callable[[], Layer | None],
    ) -> None:
        super().__init__(session)
        self._layers, self._leaders, self._reference = session.viewer.layers, leaders, reference
        self._seen: weakref.WeakKeyDictionary[Layer, np.ndarray] = weakref.WeakKeyDictionary()
        # Not at once: one move can be several changes, to several linked layers.
        self._due = delayed(self, 0, self.settle)
        session.listen(self._layers.events, self._notice)

    @property
    def labels(self) -> list[Layer]:
        return [layer for layer in self._layers if can_mark(layer)]

    def assign(self, labels: Layer, owner: Layer) -> None:
        self._adopt(labels, owner)
        marking_of(labels).is_chosen = True
        self.settle()

    def put_back(self) -> bool:
        """Undo every move by hand, and say whether there was any."""
        self.settle()
        moves = {layer: hand_move(layer) for layer in volumes_in(self._layers)}
        undone = [move_layer(layer, np.linalg.inv(move)) for layer, move in moves.items()]
        self.settle(lead=False)
        return any(undone)

    def settle(self, lead: bool = True) -> None:
        scans = volumes_in(self._layers)
        steps = {layer: self._step(layer) for layer in scans}
        for follower, leader in self._leaders().items() if lead else ():
            if follower in steps and leader in steps and np.allclose(steps[follower], np.eye(4)):
                move_layer(follower, steps[leader])
                steps[follower] = self._step(follower)
        for layer, step in steps.items():
            if not np.allclose(step, np.eye(4)):
                self.moved.emit(layer, step)
        for labels in self.labels if scans else ():
            marking = marking_of(labels)
            if marking.is_copy:
                continue
            if marking.is_drawn and marking.owner not in scans:
                self._adopt(labels, self._reference() or next(iter(scans)))
            elif not marking.is_drawn and not (marking.is_chosen and marking.owner in scans):
                index = owner_among(list(scans.values()), marking.labels, marking.series)
                marking.owner = list(scans)[index or 0]
            if marking.owner in scans:
                move = hand_move(marking.owner)
                move_layer(labels, move @ np.linalg.inv(marking.move))
                marking.move = move
        self._due.stop()
        self.settled.emit()

    def straightened(self) -> Work:
        """Return the work that resamples, for the screen, all layers that have been turned."""
        tasks = [straightening(x) for x in volumes_in(self._layers) if is_slanted(x)]
        tasks += [straightening_labels(x) for x in self.labels if is_slanted(x)]
        return (task() for task in tasks)

    def _adopt(self, labels: Layer, owner: Layer) -> None:
        marking = marking_of(labels)
        marking.owner = owner
        if marking.is_drawn:  # They were drawn on the scan where it is shown.
            marking.move = hand_move(owner)

    def _step(self, layer: Layer) -> np.ndarray:
        move = hand_move(layer)
        before, self._seen[layer] = self._seen.get(layer, move), move
        return move @ np.linalg.inv(before)

    def _notice(self, event: Event) -> None:
        if event.type in _CHANGES:
            if event.type == "inserted" and volumes_in([event.value]):
                self._step(event.value)
            self._due.start()

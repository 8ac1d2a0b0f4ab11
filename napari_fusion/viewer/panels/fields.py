"""The switch that outlines the fields of a stitched result."""

from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox

from napari_fusion.viewer.controls import tooltip
from napari_fusion.viewer.positions import field_outlines
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import discard

_OUTLINES = "napari-fusion outlines"  # The key that marks their layers.


class FieldSwitch(QCheckBox):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.setToolTip(tooltip("Fields whose place is in doubt are orange, and named."))
        self.setChecked(bool(self.layers))
        self.hide()
        self.clicked.connect(self._draw)
        session.result_changed.connect(self._draw)
        session.follow(session.viewer.layers.events.removed, self._follow)

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in self._session.viewer.layers if _OUTLINES in layer.metadata]

    def _follow(self) -> None:
        self.setChecked(bool(self.layers))

    def _draw(self) -> None:
        viewer, result, is_wanted = self._session.viewer, self._session.result, self.isChecked()
        discard(viewer, self.layers)
        self.setVisible(result is not None and result.is_stitched)
        if result is None or not result.is_stitched:
            return
        found, region = result.fusion.sources.details["mosaic"], result.fusion.recipe.layout.region
        doubts = f", {len(found['doubtful'])} in doubt" * bool(found["doubtful"])
        self.setText(f"Outline the fields ({len(found['names'])}{doubts})")
        self.setChecked(is_wanted)
        if is_wanted:
            selected = viewer.layers.selection.active
            for data, state, kind in field_outlines(
                found, result.image, result.choice.frame, region
            ):
                viewer.add_layer(Layer.create(data, state | {"metadata": {_OUTLINES: True}}, kind))
            viewer.layers.selection.active = selected

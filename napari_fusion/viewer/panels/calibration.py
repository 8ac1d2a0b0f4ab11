"""The pixel size and the z-step. They are the layers' own scale, so that all of napari agrees."""

from collections.abc import Callable, Sequence

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import Signal

from napari_fusion.api.figures import spell_length
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.units import factor_between
from napari_fusion.prepare.scale import length_in
from napari_fusion.viewer import jobs
from napari_fusion.viewer.controls import text_field, tooltip
from napari_fusion.viewer.forms import FormRows
from napari_fusion.viewer.geometry import known_unit
from napari_fusion.viewer.inputs import Choice, file_of

_AXES = {"pixel_size": "YX", "z_step": "Z"}
_TIPS = {
    "pixel_size": "The width of a pixel, such as 0.25um. Clear it to go back to the file's.",
    "z_step": "The distance between planes, such as 2um. Clear it to go back to the file's.",
}


class CalibrationRows(FormRows):
    entered = Signal(str)  # The name of the setting.

    def __init__(self) -> None:
        super().__init__()
        self.fields = {name: text_field("") for name in _AXES}
        for (name, field), caption in zip(
            self.fields.items(), ("Pixel size", "Z-step"), strict=True
        ):
            field.setToolTip(tooltip(_TIPS[name]))
            field.editingFinished.connect(lambda name=name: self._finish(name))
            self.rows.addRow(caption, field)
        self._loose_step: str | None = None  # For layers without a Z axis to hold it.
        self.followers: Callable[[Choice], list[Layer]] = lambda _: []  # They are scaled too.

    def settle(self) -> None:
        """Take what has been typed but not yet entered."""
        for name in self.fields:
            self._finish(name)

    def forget(self) -> None:
        self._loose_step = None
        for field in self.fields.values():
            field.setText("")

    def settings(self, choice: Choice) -> dict[str, str | None]:
        """Return the settings that would give the layers' files the scale that they now have."""
        found = {name: _stated(choice, axes) for name, axes in _AXES.items()}
        return found if "Z" in choice.frame else found | {"z_step": self._loose_step}

    def show_choice(self, choice: Choice) -> str:
        """Fill in the fields, and return the calibration in a few words."""
        image, own = choice.images[0], file_of(choice.layers[0])
        for name, text in self.settings(choice).items():
            field, known = self.fields[name], own and _spelled(own, _AXES[name])
            field.setPlaceholderText(f"{known}, from the file" if known else "such as 0.5um")
            if not field.isModified():
                field.setText((text if own else _length(image, _AXES[name])) or "")
        self.show_row(self.fields["z_step"], jobs.are_pictures(choice) or "Z" in image.axes)
        size, step = _spelled(image, "X"), self._loose_step or _spelled(image, "Z")
        words = [f"{size} pixels" if size else "No pixel size"]
        if "Z" in image.axes or step:
            words.append(f"z-step {step}" if step else "no z-step")
        return ", ".join(words)

    def apply(self, choice: Choice, name: str, text: str | None) -> None:
        """Scale the layers as a setting says; without a text, as their files do."""
        if name == "z_step" and "Z" not in choice.frame:
            if text:
                length_in(text, name, None)
            self._loose_step = text or None
            return
        for layers, image in choice.groups:
            own = file_of(layers[0])
            if image is choice.images[0]:
                layers = (*layers, *self.followers(choice))
            for axis in (axis for axis in _AXES[name] if axis in image.space):
                at = image.space.index(axis) - len(image.space)
                unit: str | None
                if text:
                    size, unit = length_in(text, name, image.units[at] or image.units[-1])
                elif own is not None and axis in own.space:
                    size, unit = own.spacing[at] * np.sign(_step(own, axis)), own.units[at]
                else:
                    size, unit = 1.0, None
                zoom = size / image.spacing[at] * (np.sign(_step(image, axis)) or 1)
                index = list(choice.frame).index(axis) - len(choice.frame)
                zoom = zoom if axis == "Z" else abs(zoom)
                # An origin is converted to another unit. Counted in pixels, it grows with them.
                was = image.units[at]
                stretch = 1 if unit == was else factor_between(was, unit) or abs(zoom)
                _rescale(layers, index, zoom, unit, stretch)

    def _finish(self, name: str) -> None:
        if self.fields[name].isModified():
            self.entered.emit(name)

    def take(self, choice: Choice, name: str) -> None:
        """Apply a field. If it cannot be read, it stays as typed, and keeps Fuse disabled."""
        field = self.fields[name]
        self.apply(choice, name, field.text().strip())
        field.setModified(False)

    def check(self) -> None:
        for name, field in self.fields.items():
            if field.isModified() and field.text().strip():
                try:
                    length_in(field.text(), name, None)
                except FusionError as error:
                    raise FusionError(str(error).replace("_", " ", 1).capitalize()) from None


def _rescale(
    layers: Sequence[Layer], index: int, zoom: float, unit: str | None, stretch: float
) -> None:
    for layer in (layer for layer in layers if layer.ndim >= -index):
        scale, translate, units = np.array(layer.scale), np.array(layer.translate), [*layer.units]
        scale[index] *= zoom
        translate[index] *= stretch
        units[index] = known_unit(unit)
        layer.scale, layer.translate, layer.units = scale, translate, units


def _step(image: Image, axis: str) -> float:
    at = image.space.index(axis)
    return float(image.affine[at, at]) or 1.0


def _length(image: Image, axes: str) -> str | None:
    """Return the one length of a pixel along these axes, if there is one."""
    if not set(axes) <= set(image.space):
        return None
    places = [image.space.index(axis) for axis in axes]
    sign = np.sign(_step(image, "Z")) if axes == "Z" else 1
    lengths = {f"{sign * image.spacing[at]:.12g} {image.units[at]}" for at in places}
    return lengths.pop() if len(lengths) == 1 and all(image.units[at] for at in places) else None


def _spelled(image: Image, axes: str) -> str | None:
    """Return that length briefly, and in a usual unit: a file may count in centimetres."""
    number, _, unit = (_length(image, axes) or "").partition(" ")
    return "-" * (float(number) < 0) + spell_length(abs(float(number)), unit, 0.1) if unit else None


def _stated(choice: Choice, axes: str) -> str | None:
    now = {_length(image, axes) for image in choice.images}
    files = [file_of(layers[0]) for layers, _ in choice.groups]
    is_changed = any(
        own is not None and not own.metadata.scan and _length(own, axes) not in now for own in files
    )
    return now.pop() if len(now) == 1 and is_changed else None

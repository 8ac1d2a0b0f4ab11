"""Forms that derive from the description of a settings class."""

import math
from collections.abc import Container, Mapping
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QAbstractSpinBox, QFormLayout, QWidget

from napari_fusion.core.settings import Parameter
from napari_fusion.viewer.controls import Fold, label, stack, tamed, tooltip

_WIDEST_SLIDER = 100
_READOUT_WIDTH = 52
_NO_LIMIT = 10**9


class Form(QWidget):
    """A field for each parameter, with the advanced ones folded away.

    A value stays exactly as it was given until its field is edited, whatever the field can show.
    """

    edited = Signal()

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {}
        self._parameters = parameters
        self._values = {name: parameter.default for name, parameter in parameters.items()}
        self._typed: dict[str, str] = {}
        self._grids = basic, advanced = FormRows(), FormRows()
        for name, parameter in parameters.items():
            field = self.fields[name] = _field(parameter)
            field.changed.connect(partial(self._edit, name))
            _add_row(advanced if parameter.advanced else basic, parameter, field)
        self.advanced = Fold("Advanced", advanced)
        self.parts = stack(self, basic, self.advanced)
        basic.setHidden(basic.rows.rowCount() == 0)
        self.advanced.setHidden(advanced.rows.rowCount() == 0)
        self.show_values(self._values)

    def values(self) -> dict[str, Any]:
        """Return the values by name; text that cannot be read is a `FusionError`."""
        typed = {name: self._parameters[name].parse(text) for name, text in self._typed.items()}
        return self._values | typed

    def show_values(self, values: Mapping[str, Any]) -> None:
        """Set those of `values` that are in this form, without reporting an edit."""
        for name in self.fields.keys() & values.keys():
            field, value = self.fields[name], values[name]
            self._values[name] = value
            self._typed.pop(name, None)
            if isinstance(field, widgets.LineEdit):
                value = "" if value is None else self._parameters[name].format(value)
            elif hasattr(field, "max"):
                value = min(max(value, field.min), field.max)
            with field.changed.blocked():
                field.value = value

    def leave_out(self, names: Container[str]) -> None:
        """Hide the fields that mean nothing for the input. One that has been set stays."""
        for name, parameter in self._parameters.items():
            is_shown = name not in names or self.is_set(name)
            self._grids[parameter.advanced].show_row(self.fields[name].native, is_shown)

    def is_set(self, name: str) -> bool:
        return name in self._typed or self._values[name] != self._parameters[name].default

    def _edit(self, name: str, value: Any) -> None:
        if isinstance(self.fields[name], widgets.LineEdit):
            self._typed[name] = value
        elif isinstance(value, float):
            self._values[name] = float(f"{value:.6g}")  # Sliders give 0.30000000000000004.
        else:
            self._values[name] = value
        self.edited.emit()


def title_of(name: str) -> str:
    return name.replace("_", " ").capitalize()


class FormRows(QWidget):
    """Rows of a caption and a control."""

    def __init__(self) -> None:
        super().__init__()
        self.rows = QFormLayout(self)
        self.rows.setContentsMargins(0, 0, 0, 0)
        self.rows.setVerticalSpacing(4)
        self.rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def show_row(self, control: QWidget, is_shown: bool) -> None:
        for part in (control, self.rows.labelForField(control)):
            if part is not None:
                part.setVisible(is_shown)


def _add_row(grid: FormRows, parameter: Parameter, field: widgets.Widget) -> None:
    control = tamed(field.native, parameter.doc)
    for readout in control.findChildren(QAbstractSpinBox):
        readout.setFixedWidth(_READOUT_WIDTH)
    if isinstance(field, widgets.CheckBox):
        grid.rows.addRow(control)
        return
    caption = label(title_of(parameter.name), wrap=False)
    caption.setToolTip(tooltip(parameter.doc))
    grid.rows.addRow(caption, control)


def _field(parameter: Parameter) -> Any:
    name, kind = parameter.name, parameter.kind
    if not parameter.many:
        if kind is bool and not parameter.optional:
            return widgets.CheckBox(name=name, text=title_of(name))
        if kind is bool or parameter.choices:
            choices = [(parameter.format(c), c) for c in parameter.choices or (True, False)]
            return widgets.ComboBox(
                name=name, choices=[("auto", None)] * parameter.optional + choices
            )
        if kind in (int, float) and not parameter.optional:
            return _number_field(parameter)
    field = widgets.LineEdit(name=name)
    field.native.setPlaceholderText("auto" if parameter.optional else "a list, with commas")
    return field


def _number_field(parameter: Parameter) -> Any:
    low = -_NO_LIMIT if parameter.minimum is None else max(parameter.minimum, -_NO_LIMIT)
    high = _NO_LIMIT if parameter.maximum is None else min(parameter.maximum, _NO_LIMIT)
    common = {"name": parameter.name, "value": parameter.default}
    if parameter.kind is int:
        maker = widgets.Slider if high - low <= _WIDEST_SLIDER else widgets.SpinBox
        return maker(min=int(low), max=int(high), **common)
    size = abs(parameter.default) or min(1, high - low)
    decimals = max(2, 1 - math.floor(math.log10(size)))
    # A slider is of no use where the default lies in its first few pixels.
    if high - low <= _WIDEST_SLIDER * size / 5:
        return widgets.FloatSlider(min=low, max=high, step=10.0**-decimals, **common)
    field = widgets.FloatSpinBox(min=low, max=high, **common)
    field.native.setDecimals(decimals + 1)
    return field

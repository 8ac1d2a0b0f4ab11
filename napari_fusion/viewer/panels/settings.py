"""Every setting of a run, in forms that derive from the settings classes."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_fusion.api.recipe import Recipe
from napari_fusion.core.settings import Parameter, Settings, describe, parameter
from napari_fusion.engine.resources import Resources
from napari_fusion.methods import make_method, method_class, method_names, registry
from napari_fusion.methods.base import Method
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.volumes import Volumes
from napari_fusion.viewer import jobs
from napari_fusion.viewer.controls import Fold, checkbox, combo, label, row, stack
from napari_fusion.viewer.forms import Form
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.panels.guides import GuidesPanel
from napari_fusion.viewer.session import Session

_GROUPS: dict[str, Any] = {"layout": Layout, "corrections": Corrections, "volumes": Volumes}
_OF_INPUT = ("pixel_size", "z_step")  # They have their fields under Input.
_OF_CHANNELS = ("channels", "reference_channel", "channel_methods")
_OF_MOSAICS = ("stitch", "refine_positions", "correct_shading", "match_gains")
_TITLES = {
    "layout": "Channels and planes",
    "mosaic": "Mosaic",
    "corrections": "Alignment and corrections",
    "volumes": "Registration and windows",
}


@dataclass(frozen=True, kw_only=True)
class _Machine(Settings):
    """`Resources`, as far as it can be typed."""

    memory: str | None = parameter(None, "The budget for working memory, such as 2GB.")
    workers: int | None = parameter(None, "The number of threads; by default one for each core.")
    scheduler: str | None = parameter(
        None, "The address of a Dask scheduler, such as tcp://host:8786, to fuse on its cluster."
    )
    scratch: str | None = parameter(None, "A folder for temporary data that exceeds the budget.")


class _News(QObject):
    """Carries word of a new method to the open panels; Qt forgets those that have closed."""

    added = Signal()


_news = _News()
registry.watchers.append(lambda: _news.added.emit())


def _parameters_by_form() -> dict[str, dict[str, Parameter]]:
    forms = {name: dict(describe(group)) for name, group in _GROUPS.items()}
    layout = {name: p for name, p in forms["layout"].items() if name not in _OF_INPUT}
    of_mosaics = [name for name in layout if name in _OF_MOSAICS or name.startswith("field_")]
    mosaic = {name: replace(layout.pop(name), advanced=False) for name in of_mosaics}
    return forms | {"layout": layout, "mosaic": mosaic}


class SettingsPanel(QWidget):
    edited = Signal()  # By the user.
    methods_changed = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.method = combo("How the sources are weighed and blended.")
        self.method.addItems(method_names())
        self._classes = dict(registry.added)
        self._summary = label(faint=True)
        self._method_forms: dict[str, Form] = {}
        method_area = QWidget()
        self._method_area = stack(method_area)
        self.live = checkbox(
            "Live preview", "Fuse the region in view again whenever a setting changes.", True
        )
        self.use_limits = checkbox(
            "Use the contrast limits as windows",
            "Scale each source as its layer shows it now, in place of the windows above.",
        )
        self.forms = {name: Form(parameters) for name, parameters in _parameters_by_form().items()}
        self.machine = Form(describe(_Machine))
        self.guides = GuidesPanel(session)
        self.forms["volumes"].parts.insertWidget(1, self.use_limits)
        self.folds = {name: Fold(title, self.forms[name]) for name, title in _TITLES.items()}
        self.folds["guides"] = Fold("Masks and flat field", self.guides)
        self.folds["machine"] = Fold("Memory and cluster", self.machine)
        method_parts = (self._summary, method_area)
        stack(self, row("Method", self.method, self.live), *method_parts, *self.folds.values())

        self.method.currentTextChanged.connect(self._show_method)
        self.method.activated.connect(self.edited)
        self.use_limits.clicked.connect(self.edited)
        self.guides.edited.connect(self.edited)
        for form in self.forms.values():
            form.edited.connect(self.edited)
        _news.added.connect(self._list_methods)
        self._show_method()

    @property
    def method_form(self) -> Form:
        """The present method's form. Each method keeps its values while another is chosen."""
        name = self.method.currentText()
        if name not in self._method_forms:
            form = self._method_forms[name] = Form(describe(method_class(name)))
            form.edited.connect(self.edited)
            self._method_area.addWidget(form)
        return self._method_forms[name]

    def method_named(self, name: str) -> Method:
        form = self._method_forms.get(name)
        return make_method(name, **({} if form is None else form.values()))

    def recipe(self) -> Recipe:
        method = self.method_named(self.method.currentText())
        values = self.values()["groups"]
        groups = {
            name: group(**{key: values[key] for key in describe(group) if key in values})
            for name, group in _GROUPS.items()
        }
        return Recipe(method, **groups)

    def values(self) -> dict[str, Any]:
        """Return what the forms hold, whether or not it makes a recipe."""
        groups = {name: v for form in self.forms.values() for name, v in form.values().items()}
        method = self.method.currentText()
        return {"method": method, "parameters": self.method_form.values(), "groups": groups}

    def resources(self) -> Resources:
        return Resources(**self.machine.values())

    def local_resources(self) -> Resources:
        """For checks, which run on every keystroke: half an address must never be dialled."""
        return replace(self.resources(), scheduler=None, scratch=None)

    def show_recipe(self, recipe: Recipe) -> None:
        self.show_method(recipe.method)
        for name, form in self.forms.items():
            form.show_values(asdict(getattr(recipe, name, recipe.layout)))

    def offer(self, choice: Choice | None) -> None:
        """Show the groups and fields that apply to a choice, and whatever has been set."""
        suits = dict.fromkeys(self.forms, True)
        left_out: list[str] = []
        if choice is not None:
            is_scan = any(image.metadata.scan for image in choice.images)
            are_frames = jobs.are_pictures(choice) and not is_scan
            suits["mosaic"] = jobs.may_be_fields(choice)
            suits["corrections"] = are_frames or suits["mosaic"]
            suits["volumes"] = is_scan or jobs.are_several(choice)
            left_out += () if jobs.has_bands(choice) else _OF_CHANNELS
            left_out += ["slice_axis"] if are_frames else ["skip_frames", "frame_order"]
        self.forms["layout"].leave_out(left_out)
        for name, form in self.forms.items():
            is_set = name == "volumes" and self.use_limits.isChecked()
            self.folds[name].setVisible(suits[name] or is_set or any(map(form.is_set, form.fields)))

    def show_method(self, method: Method) -> None:
        self.method.setCurrentText(method.name)
        self.method_form.show_values(asdict(method))

    def _list_methods(self) -> None:
        """Offer the methods that have been added, and fresh forms for those defined anew."""
        earlier, self._classes = self._classes, dict(registry.added)
        self.method.addItems([name for name in self._classes if self.method.findText(name) < 0])
        changed = [name for name, old in earlier.items() if self._classes.get(name) is not old]
        for name in changed:
            if (form := self._method_forms.pop(name, None)) is not None:
                form.hide()
                form.deleteLater()
        self.methods_changed.emit()
        if self.method.currentText() in changed:
            self._show_method()
            self.edited.emit()

    def _show_method(self) -> None:
        shown = self.method_form
        for form in self._method_forms.values():
            form.setVisible(form is shown)
        summary = method_class(self.method.currentText()).__doc__ or ""
        self._summary.setText(summary.strip().partition("\n")[0])

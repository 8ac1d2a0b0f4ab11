"""The list of jobs: grouped by kind, and only those that suit the chosen layers."""

from collections.abc import Callable
from typing import Any, cast

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_fusion.api.presets import AUTO, PRESETS, Preset
from napari_fusion.viewer.controls import tamed
from napari_fusion.viewer.inputs import Choice

# Like the automatic job, it leaves the method to the survey.
MOSAIC = Preset(
    "mosaic",
    "Mosaic",
    "Stitches the fields, or each well's, and fuses their planes. If nothing says where they "
    "lie, give their grid under Settings > Mosaic.",
    "focus",
    {"stitch": True},
)
JOBS = {**PRESETS, MOSAIC.name: MOSAIC}
_ALL = "Show all jobs"


def are_pictures(choice: Choice) -> bool:
    """Whether the sources are flat: a stack's planes, or several pictures."""
    if len(choice.images) == 1:
        return "Z" in choice.images[0].axes
    return not any("Z" in image.axes for image in choice.images)


def are_several(choice: Choice) -> bool:
    return len(choice.images) > 1


def has_bands(choice: Choice) -> bool:
    return any(image.sizes.get(axis, 1) > 1 for image in choice.images for axis in "CS")


def may_be_fields(choice: Choice) -> bool:
    """Fields come as positions, as layers, pasted together in a CZI, or as numbered files."""
    image = choice.images[0]
    paths = image.metadata.paths
    if image.metadata.scan:
        return False
    is_czi = len(paths) == 1 and paths[0].lower().endswith(".czi")
    is_numbered = len(paths) > 1 and not image.metadata.z_positions
    return are_several(choice) or image.sizes.get("P", 1) > 1 or is_czi or is_numbered


def _are_planes(choice: Choice) -> bool:
    return are_pictures(choice) and not any(image.metadata.scan for image in choice.images)


def _may_be_photographs(choice: Choice) -> bool:
    image = choice.images[0]
    is_measured = "C" in image.axes or "P" in image.axes or ("Z" in image.axes and image.units[0])
    return _are_planes(choice) and not is_measured


def _is_one_picture(choice: Choice) -> bool:
    return not are_several(choice) and "Z" not in choice.images[0].axes


_PHOTOGRAPHS = "exposure-bracket exposure-variational flash-no-flash multi-light compositing"
_SCANS = "ct-mri pet-anatomy strongest-edges multi-contrast thick-slices"
_SINGLE = "colour-to-grey colour-to-grey-global equalise equalise-local"
# The title of each kind, its jobs, and whether they suit a choice.
_KINDS: tuple[tuple[str, str, Callable[[Choice], bool]], ...] = (
    ("Focus stacks", "focus-stack macro transparent-cells backlit surface", _are_planes),
    ("Fluorescence", "fluorescence epithelium", _are_planes),
    ("Slides and plates", MOSAIC.name, may_be_fields),
    ("Photographs", _PHOTOGRAPHS, _may_be_photographs),
    ("Spectral bands", "visible-infrared rgb-nir", lambda c: are_several(c) and are_pictures(c)),
    ("Spectral bands", "many-bands", lambda c: are_several(c) or has_bands(c)),
    ("Scans and volumes", _SCANS, are_several),
    ("One picture", _SINGLE, _is_one_picture),
)


class JobBox(QComboBox):
    picked = Signal(str)  # By the user.

    def __init__(self) -> None:
        super().__init__()
        tamed(self, "What the sources are. It picks the method and its settings.")
        self.setMaxVisibleItems(32)
        self.setPlaceholderText("Loaded recipe")
        self.name: str | None = AUTO  # None for a loaded recipe.
        self._choice: Choice | None = None
        self.activated.connect(self._pick)
        self.offer(None)

    def offer(self, choice: Choice | None) -> None:
        """List the present job, and those that suit a choice; all of them without one."""
        self._choice = choice
        kinds: dict[str, list[str]] = {}
        rest = dict.fromkeys(name for name in JOBS if name != AUTO)
        for title, names, suits in _KINDS:
            for name in filter(JOBS.__contains__, names.split()):
                del rest[name]
                if choice is None or name == self.name or suits(choice):
                    kinds.setdefault(title, []).append(name)
        self.clear()
        self.addItem(JOBS[AUTO].title, AUTO)
        for title, listed in (kinds | ({"Others": list(rest)} if rest else {})).items():
            self._add_heading(title)
            for name in listed:
                self.addItem(JOBS[name].title, name)
        if choice is not None:
            self.insertSeparator(self.count())
            self.addItem(_ALL)
        self.setCurrentIndex(self.findData(self.name) if self.name else -1)

    def take(self, name: str | None) -> None:
        self.name = name
        self.offer(self._choice)

    def _add_heading(self, title: str) -> None:
        self.addItem(f"— {title} —")
        item = cast(Any, self.model()).item(self.count() - 1)
        font = item.font()
        font.setBold(True)
        item.setFont(font)
        item.setEnabled(False)

    def _pick(self, index: int) -> None:
        if self.itemData(index):
            self.picked.emit(self.itemData(index))
        else:
            self.offer(None)
            if self.hasFocus():
                self.showPopup()

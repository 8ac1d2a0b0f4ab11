"""Saving results, and saving, loading and copying recipes."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication, QSpinBox, QWidget

from napari_fusion import io
from napari_fusion.api import snippets
from napari_fusion.api.figures import ChannelLook, Looks
from napari_fusion.api.products import Outputs
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.recipe_files import load_recipe, retouch_beside, save_recipe
from napari_fusion.api.reports import methods_text
from napari_fusion.api.request import Request
from napari_fusion.api.variants import excerpt
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import note
from napari_fusion.saving.origins import files_behind
from napari_fusion.saving.plates import wells_of
from napari_fusion.viewer import controls, replay
from napari_fusion.viewer.controls import button, checkbox, combo, delayed, label, row, stack, tamed
from napari_fusion.viewer.naming import layer_name, proposed_name, proposed_path
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.request import LayerRequest, Run, sides_within
from napari_fusion.viewer.result import ResultLayers
from napari_fusion.viewer.scans.moves import with_hand_moves
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.stage import extent_in_view
from napari_fusion.viewer.tasks import Work

_IMAGE_FILES = f"Images ({' '.join(f'*{suffix}' for suffix in io.WRITE_SUFFIXES)})"
_RECIPE_FILES = "Recipes (*.json)"
_SHARES = np.linspace(0, 1, 256)
_OTHER_FILES = {
    "figure": (".png", "Pictures (*.png *.tif *.jpg)"),
    "report": (".html", "Web pages (*.html)"),
    "mesh": (".ply", "Meshes (*.ply *.obj *.stl)"),
    "transforms": (".json", ""),
}
_TITLES = {
    "image": "Fused image",
    "figure": "Figure, with a scale bar",
    "report": "Report, with methods",
    "weights": "Weights",
    "depth": "Depth, in planes",
    "confidence": "Confidence",
    "heights": "Heights, in physical units",
    "mesh": "Surface mesh",
    "transforms": "Transforms",
}


class SavePanel(QWidget):
    """Saves and copies what is on screen. A preview is first fused in full, and shown."""

    loaded = Signal(object, object)  # A recipe, and its retouch or None.
    asked = Signal()  # Just before it looks at what is on screen.

    def __init__(self, session: Session, settings: SettingsPanel) -> None:
        super().__init__()
        self.session, self._settings = session, settings
        self._saved_retouch: dict[str, str] = {}  # Paths by digest.
        self.subject = label(faint=True)
        self.product = combo("What to save. The file's suffix picks its format.")
        self.save = button("Save…", self._save, "Write it tile by tile, in the background.")
        self.figure_width = tamed(QSpinBox(), "The width of the picture, without the heights.")
        self.figure_width.setRange(0, 20_000)
        self.figure_width.setSingleStep(200)
        self.figure_width.setSuffix(" pixels wide")
        self.figure_width.setSpecialValueText("Full size")
        self.figure_heights = checkbox("With the heights", "Beside the picture, with a colour bar.")
        self._figure_row = row(self.figure_width, self.figure_heights)
        self.save_recipe = button("Save recipe…", self._save_recipe, "Every setting, as JSON.")
        self.load_recipe = button(
            "Load recipe…", self._load_recipe, "From a JSON file, or from a saved result."
        )
        self.copy_python = button("Copy as Python", partial(self._copy, replay.python_snippet))
        self.copy_command = button("Copy as command", partial(self._copy, snippets.command_line))
        self.copy_methods = button(
            "Copy the methods paragraph", self._copy_methods, "For a paper; the report has it too."
        )
        self._result_rows = (row(self.product, self.save), self.copy_methods)
        stack(
            self,
            self.subject,
            self._result_rows[0],
            self._figure_row,
            self.copy_methods,
            label("Recipe"),
            row(self.save_recipe, self.load_recipe),
            row(self.copy_python, self.copy_command),
        )
        self.product.currentIndexChanged.connect(self._offer_options)
        self._due = delayed(self, 0, self._offer_products)
        session.shown_changed.connect(self._due.start)
        session.result_changed.connect(self._offer_products)
        self._offer_products()

    def _offer_products(self) -> None:
        run, group = self.session.shown_run(), self.session.shown_result()
        for part in self._result_rows:
            part.setEnabled(run is not None)
        if run is None:
            self.subject.setText("Press Fuse first.")
        elif run is self.session.shown_preview():
            self.subject.setText("The preview on screen. Saving fuses all of it first.")
        elif group and (cover := self.session.covers(group)):
            name = layer_name(run.request.choice, "fused")
            self.subject.setText(f"This saves {name}, which lies under {cover[0].name}.")
        else:
            self.subject.setText(f"On screen: {layer_name(run.request.choice, 'fused')}")
        kinds, chosen = ["image"] if run is None else _kinds_of(run), self.product.currentData()
        if kinds != [self.product.itemData(index) for index in range(self.product.count())]:
            self.product.clear()
            for kind in kinds:
                self.product.addItem(_TITLES[kind], kind)
            self.product.setCurrentIndex(max(0, self.product.findData(chosen)))
        self._offer_options()

    def _offer_options(self) -> None:
        self._figure_row.setVisible(self.product.currentData() == "figure")
        self.figure_heights.setVisible(self.product.findData("heights") >= 0)

    @reporting
    def _save(self) -> None:
        self.asked.emit()
        kind, run = self.product.currentData(), self.session.shown_run()
        if run is None:
            raise FusionError("There is no result on screen; press Fuse first.")
        # Now, since another run may end while the dialog is open.
        request, group = self.session.unfused_request(), self.session.shown_result()
        path = controls.ask_save_path(self, f"Save: {_TITLES[kind]}", *_suggestion(run, kind))
        if path:
            # The last strokes belong in the file.
            start = partial(self._start_saving, kind, path, request, group)
            self.session.tasks.after("retouch", start)

    def _start_saving(
        self, kind: str, path: str, unfused: LayerRequest | None, group: ResultLayers | None
    ) -> None:
        run = None if unfused or group is None else group.run
        request = unfused or cast(Run, run).request
        is_figure = kind == "figure"
        has_heights = self.figure_heights.isChecked() and not self.figure_heights.isHidden()
        outputs = Outputs(
            paths={kind: path},
            request=request,
            overwrite=True,
            figure_width=(is_figure and self.figure_width.value()) or None,
            figure_heights=is_figure and has_heights,
        )
        if run is None:
            self.session.tasks.cancel("fuse", "preview")
        work = self._write(outputs, run, self.session.latest_run)
        self.session.start(f"save {path}", "Saving", work)

    def _write(self, outputs: Outputs, run: Run | None, earlier: Run | None) -> Work:
        ((kind, path),) = outputs.paths.items()
        outputs.check()
        if run is None:
            run = self.session.latest_run = cast(LayerRequest, outputs.request).run(earlier)
            yield from self.session.finish(run)
        fusion = with_hand_moves(run) if kind == "transforms" else run.fusion
        if kind == "figure":
            seen: list[Any] = []
            yield lambda: seen.extend((self._view_of(run), self._looks_of(run)))
            fusion = excerpt(fusion, seen[0]) if seen[0] else fusion
            outputs = replace(outputs, figure_looks=seen[1])
        outputs.write(fusion)
        if kind == "image" and (retouch := run.request.retouch) is not None:
            yield partial(self._keep_retouch, retouch.digest, retouch_beside(path))
        note(f"Saved {Path(path).name}.")
        yield partial(self._say_if_outdated, run.request)

    def _view_of(self, run: Run) -> dict[str, slice]:
        """Return the position and the time on screen, which are those that a figure shows."""
        image, frame = run.fusion.image, run.request.choice.frame
        sides = sides_within(image, extent_in_view(self.session.viewer, frame), frame) or {}
        return {axis: sides[axis] for axis in "PT" if axis in sides and image.sizes[axis] > 1}

    def _looks_of(self, run: Run) -> Looks:
        """Return the colours, contrast and visibility of the fused channels, if each is a layer."""
        group = self.session.shown_result()
        layers = group.named("fused") if group and group.run is run else []
        if len(layers) != run.fusion.image.sizes.get("C", 1):
            return ()
        looks = [
            ChannelLook(
                255 * layer.colormap.map(_SHARES)[:, :3], layer.contrast_limits, layer.gamma
            )
            for layer in layers
        ]
        is_hidden = not any(layer.visible for layer in layers)
        return [
            x if is_hidden or layer.visible else None
            for x, layer in zip(looks, layers, strict=True)
        ]

    @reporting
    def _copy_methods(self) -> None:
        self.asked.emit()
        work = self._describe(self.session.shown_request(), self.session.shown_run())
        self.session.start("recipe", "Copying", work)

    def _describe(self, request: LayerRequest, earlier: Run | None) -> Work:
        fusion = request.run(earlier).fusion
        text = methods_text(fusion.image, fusion.sources, fusion.recipe)
        yield partial(self._to_clipboard, text, request)

    def _keep_retouch(self, digest: str, path: str) -> None:
        others = {known: at for known, at in self._saved_retouch.items() if at != path}
        self._saved_retouch = others | {digest: path}

    @reporting
    def _save_recipe(self) -> None:
        self.asked.emit()
        choice = None
        with suppress(FusionError):
            choice = self.session.shown_request().choice
        proposal = proposed_path(choice, "recipe", ".json")
        if path := controls.ask_save_path(self, "Save the recipe", proposal, _RECIPE_FILES):
            self._when_settled(partial(self._start_storing, path))

    def _when_settled(self, step: Callable[[], None]) -> None:
        """Wait for the survey's choices and for the last strokes."""
        tasks = self.session.tasks
        tasks.after("propose", partial(tasks.after, "retouch", step))

    @reporting
    def _start_storing(self, path: str) -> None:
        try:
            work = self._store(self.session.shown_request(), self._earlier(), path)
        except FusionError:  # Settings are worth saving even without layers that they suit.
            work = self._store_recipe(self._settings.recipe(), None, path)
        self.session.start("save recipe", "Saving the recipe", work)

    def _earlier(self) -> Run | None:
        return self.session.shown_run() or self.session.latest_run

    def _store(self, request: LayerRequest, earlier: Run | None, path: str) -> Work:
        fusion = request.run(earlier).fusion
        recipe = replace(fusion.recipe, axes=request.recipe.axes)
        inputs = [*request.paths, *files_behind(fusion.image)]
        yield from self._store_recipe(recipe, request.retouch, path, inputs)
        yield partial(self._say_if_outdated, request)

    def _store_recipe(
        self, recipe: Recipe, retouch: Any, path: str, inputs: Sequence[str] = ()
    ) -> Work:
        path = path if path.lower().endswith(".json") else f"{path}.json"
        beside = save_recipe(recipe, path, retouch=retouch, overwrite=True, inputs=inputs)
        if beside is not None:
            yield partial(self._keep_retouch, retouch.digest, beside)
        note(f"Saved {' and '.join(Path(saved).name for saved in (path, beside) if saved)}.")

    @reporting
    def _load_recipe(self) -> None:
        filters = f"Recipes and results (*.json {_IMAGE_FILES.partition('(')[2]};;All files (*)"
        path = controls.ask_open_path(self, "Load a recipe", filters)
        if not path:
            return
        # A file dialog cannot pick a folder, so a Zarr store is picked by its zarr.json.
        source = str(Path(path).parent) if Path(path).name in ("zarr.json", ".zattrs") else path
        recipe, retouch = load_recipe(source)
        if retouch is not None:
            self._keep_retouch(retouch.digest, retouch_beside(source))
        self.loaded.emit(recipe, retouch)

    @reporting
    def _copy(self, spell: Callable[[Request, str], str]) -> None:
        self.asked.emit()
        self._when_settled(partial(self._start_copying, spell))

    @reporting
    def _start_copying(self, spell: Callable[[Request, str], str]) -> None:
        request, path = self.session.shown_request(), None
        retouch = request.retouch
        if retouch is not None and retouch.digest not in self._saved_retouch:
            title = "Save the recipe and its retouching, for the copy to use"
            proposal = proposed_path(request.choice, "recipe", ".json")
            path = controls.ask_save_path(self, title, proposal, _RECIPE_FILES)
            if not path:
                return
        work = self._spell_out(request, self._earlier(), path, partial(self._put, spell))
        self.session.start("recipe", "Copying", work)

    def _spell_out(
        self,
        request: LayerRequest,
        earlier: Run | None,
        path: str | None,
        put: Callable[[Run], None],
    ) -> Work:
        run = request.run(earlier)
        if path is not None:
            yield from self._store(request, run, path)
        yield partial(put, run)

    @reporting
    def _put(self, spell: Callable[[Request, str], str], run: Run) -> None:
        retouch = run.request.retouch
        path = None if retouch is None else self._saved_retouch[retouch.digest]
        output = proposed_name(run.request.choice, "fused", _suffix_for(run))
        self._to_clipboard(spell(replay.described(run, path), output), run.request)
        if replay.loses_scale(run):
            self.session.status.show_warning(
                "The copy gives the same pixels, but not the layer's scale, which lacks a unit. "
                "To keep it, enter it under Input."
            )

    def _to_clipboard(self, text: str, request: LayerRequest) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(text)
        self.session.status.show_note("Copied to the clipboard.")
        self._say_if_outdated(request)

    def _say_if_outdated(self, request: LayerRequest) -> None:
        if self.session.tasks.is_closed:
            return
        with suppress(FusionError):
            now = self.session.request()
            if now.prepares_like(request) and now.recipe.method == request.recipe.method:
                return
        if self.session.shown_run() is not None:
            self.session.status.show_warning(
                "That is the result on screen. The input or the settings have changed since; "
                "press Fuse to use them."
            )


def _kinds_of(run: Run) -> list[str]:
    fusion = run.fusion
    kinds = ["image", "figure", "report", "weights"]
    if fusion.depth is not None:
        kinds += ["depth", "confidence", *("heights", "mesh") * ("Z" not in fusion.image.axes)]
    return kinds + ["transforms"] * ("transforms" in with_hand_moves(run).sources.details)


def _suffix_for(run: Run) -> str:
    image = run.fusion.image
    return ".ome.zarr" if wells_of(image) else replay.suffix_for(image)


def _suggestion(run: Run, kind: str) -> tuple[str, str]:
    """Return a path and the filters of its dialog."""
    suffix, filters = _OTHER_FILES.get(kind, (_suffix_for(run), _IMAGE_FILES))
    if kind == "transforms" and "originals" in run.fusion.sources.details:
        suffix = ".tfm"
    name = {"image": "fused", "mesh": "surface"}.get(kind, kind)
    return proposed_path(run.request.choice, name, suffix), filters

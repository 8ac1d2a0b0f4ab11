"""Saving results, and saving, loading and copying recipes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication, QWidget

from napari_fusion import io
from napari_fusion.api import snippets
from napari_fusion.api.products import Outputs
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.recipe_files import load_recipe, retouch_beside, save_recipe
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import note
from napari_fusion.saving.origins import files_behind
from napari_fusion.viewer import controls, diagnostics, replay
from napari_fusion.viewer.controls import button, combo, label, row, stack
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.request import LayerRequest, Run
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.tasks import Work

_IMAGE_FILES = f"Images ({' '.join(f'*{suffix}' for suffix in io.WRITE_SUFFIXES)})"
_RECIPE_FILES = "Recipes (*.json)"
_TITLES = {
    "image": "Fused image",
    "weights": "Weights",
    "depth": "Depth, in planes",
    "confidence": "Confidence",
    "heights": "Heights, in physical units",
    "mesh": "Surface mesh",
    "transforms": "Transforms",
}


class SavePanel(QWidget):
    loaded = Signal(object, object)  # A recipe, and its retouch or None.

    def __init__(self, session: Session, settings: SettingsPanel) -> None:
        super().__init__()
        self.session, self._settings = session, settings
        self._saved_retouch: dict[str, str] = {}  # Paths by digest.
        self.product = combo("What to save. The file's suffix picks its format.")
        self.save = button("Save…", self._save, "Write it tile by tile, in the background.")
        self.save_recipe = button("Save recipe…", self._save_recipe, "Every setting, as JSON.")
        self.load_recipe = button(
            "Load recipe…", self._load_recipe, "From a JSON file, or from a saved result."
        )
        self.copy_python = button("Copy as Python", partial(self._copy, replay.python_snippet))
        self.copy_command = button("Copy as command", partial(self._copy, snippets.command_line))
        self._result_row = row(self.product, self.save)
        stack(
            self,
            label("Result"),
            self._result_row,
            label("Recipe"),
            row(self.save_recipe, self.load_recipe),
            row(self.copy_python, self.copy_command),
        )
        self.product.addItem(_TITLES["image"], "image")
        self._result_row.setEnabled(False)
        session.result_changed.connect(self._offer_products)

    def _offer_products(self) -> None:
        result, chosen = self.session.result, self.product.currentData()
        assert result is not None
        kinds = ["image", *(kind for kind in _TITLES if kind in result.pyramids)]
        kinds += ["heights", "mesh"] * diagnostics.has_surface(result)
        kinds += ["transforms"] * ("transforms" in result.fusion.sources.details)
        self.product.clear()
        for kind in kinds:
            self.product.addItem(_TITLES[kind], kind)
        self.product.setCurrentIndex(max(0, self.product.findData(chosen)))
        self._result_row.setEnabled(True)

    def _save(self) -> None:
        kind, result = self.product.currentData(), self.session.result
        assert result is not None
        path = controls.ask_save_path(self, f"Save: {_TITLES[kind]}", *_suggestion(result, kind))
        if path:
            # The last strokes belong in the file.
            self.session.tasks.after("retouch", partial(self._start_saving, kind, path))

    def _start_saving(self, kind: str, path: str) -> None:
        assert self.session.result is not None
        work = self._write(self.session.result.run, kind, path)
        self.session.start(f"save {path}", "Saving", work)

    def _write(self, run: Run, kind: str, path: str) -> Work:
        retouch = run.request.retouch
        outputs = Outputs(paths={kind: path}, request=run.request, overwrite=True)
        outputs.check()
        outputs.write(run.fusion)
        if kind == "image" and retouch is not None:
            yield partial(self._keep_retouch, retouch.digest, retouch_beside(path))
        note(f"Saved {Path(path).name}.")

    def _keep_retouch(self, digest: str, path: str) -> None:
        others = {known: at for known, at in self._saved_retouch.items() if at != path}
        self._saved_retouch = others | {digest: path}

    @reporting
    def _save_recipe(self) -> None:
        path = controls.ask_save_path(self, "Save the recipe", "recipe.json", _RECIPE_FILES)
        if not path:
            return
        try:
            work = self._store(self.session.request(), self.session.latest_run, path)
        except FusionError:  # Settings are worth saving even without layers that they suit.
            work = self._store_recipe(self._settings.recipe(), None, path)
        self.session.start("recipe", "Saving the recipe", work)

    def _store(self, request: LayerRequest, earlier: Run | None, path: str) -> Work:
        fusion = request.run(earlier).fusion
        recipe = replace(fusion.recipe, axes=request.recipe.axes)
        inputs = [*request.paths, *files_behind(fusion.image)]
        yield from self._store_recipe(recipe, request.retouch, path, inputs)
        yield partial(self._say_if_unfused, request)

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
        request, path = self.session.request(), None
        retouch = request.retouch
        if retouch is not None and retouch.digest not in self._saved_retouch:
            title = "Save the recipe and its retouching, for the copy to use"
            path = controls.ask_save_path(self, title, "recipe.json", _RECIPE_FILES)
            if not path:
                return
        guides = self._settings.guides.layers()
        work = self._spell_out(
            request, self.session.latest_run, path, partial(self._put, spell, guides)
        )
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
    def _put(
        self, spell: Callable[[Request, str], str], guides: Mapping[str, Any], run: Run
    ) -> None:
        retouch = run.request.retouch
        path = None if retouch is None else self._saved_retouch[retouch.digest]
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        output = "fused" + replay.suffix_for(run.fusion.image)
        clipboard.setText(spell(replay.described(run, guides, path), output))
        self.session.status.show_note("Copied to the clipboard.")
        self._say_if_unfused(run.request)

    def _say_if_unfused(self, request: LayerRequest) -> None:
        fused = self.session.result and self.session.result.run.request
        if fused and not (request.prepares_like(fused) and request.recipe == fused.recipe):
            self.session.status.show_warning(
                "The recipe holds the present settings, which have changed since the last Fuse."
            )


def _suggestion(result: Result, kind: str) -> tuple[str, str]:
    """Return a file name and the filters of its dialog. No input's name goes into it."""
    if kind == "mesh":
        return "surface.ply", "Meshes (*.ply *.obj *.stl)"
    if kind == "transforms":
        return (
            f"transforms{'.tfm' if 'registered' in result.fusion.sources.details else '.json'}",
            "",
        )
    return ("fused" if kind == "image" else kind) + replay.suffix_for(result.image), _IMAGE_FILES

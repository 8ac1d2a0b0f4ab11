"""The files that a run writes: checked before the work, and written after it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from napari_fusion import saving
from napari_fusion.api.figures import Looks, check_width
from napari_fusion.api.fusion import Fusion, keeping_tiles, report_on
from napari_fusion.api.recipe_files import retouch_beside
from napari_fusion.api.request import Request, paths_in
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.progress import Message, held_messages, warn
from napari_fusion.io.locations import has_suffix, is_url, locate
from napari_fusion.io.mesh import encode_mesh, mesh_suffix
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.retouch import as_retouch, is_retouch, specimen_of
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.saving.origins import files_behind
from napari_fusion.saving.outputs import writer_for
from napari_fusion.saving.well_files import files_for

IMAGES = ("image", "weights", "depth", "confidence", "heights")
FIGURES = ("figure", "picture")  # The second stands in for an image that its format cannot hold.


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Where each product goes: `IMAGES`, `FIGURES`, "report", "mesh", "recipe" or "transforms"."""

    paths: Mapping[str, str]
    request: Request  # Whose files are never replaced, and whose retouch goes with the result.
    z_step: float | None = None
    figure_width: int | None = None
    figure_heights: bool = False
    figure_looks: Looks = ()
    log: Sequence[Message] | None = None  # For the report, in place of the fusion's own.
    overwrite: bool = False
    resume: bool = False

    def check(self, opened: Sequence[str] = ()) -> None:
        """Refuse outputs that could not be written, or that would replace an input.

        `opened` are the files that the request's folders, patterns and headers have led to.
        """
        seen: dict[str, str] = {}
        inputs = dict.fromkeys((*self.request.paths, *opened))
        for kind, path in self.paths.items():
            if (other := seen.setdefault(_real(path), kind)) != kind:
                raise FusionError(f"The {other} and the {kind} would both be {path}; rename one.")
            if kind in IMAGES:
                saving.check_output(path, inputs, overwrite=self.overwrite, resume=self.resume)
            elif kind in FIGURES:
                saving.check_output(path, inputs, overwrite=self.overwrite)
            else:
                saving.check_target(path, inputs, overwrite=self.overwrite)
        for path in self._retouch_copies():
            saving.check_target(path, inputs, overwrite=self.overwrite)
        if "mesh" in self.paths:
            mesh_suffix(self.paths["mesh"])
        if (self.figure_width or self.figure_heights) and not self.paths.keys() & FIGURES:
            raise FusionError(
                "--figure-width and --figure-heights apply only to a figure; add one."
            )
        check_width(self.figure_width)
        has_heights = self.figure_heights or {"heights", "mesh"} & self.paths.keys()
        if self.z_step is not None and not has_heights:
            raise FusionError(
                "A --z-step without a unit applies only to --heights and --mesh; add one of them, "
                "or give a unit, as in 2um."
            )

    def images(self, fusion: Fusion) -> dict[str, Image]:
        """Return the lazy images to write, by path."""
        return {p: self._image(fusion, kind) for kind, p in self.paths.items() if kind in IMAGES}

    def check_files(self, outline: Fusion) -> None:
        """Check again, now that the plan shows what is read and what there is to write."""
        self.check(outline.sources.paths)
        for path, image in self.images(outline).items():
            for file in files_for(image, path):  # A plate can become many.
                saving.check_output(file, overwrite=self.overwrite, resume=self.resume)
            with held_messages():  # Refuses what the format cannot hold.
                writer_for(image, locate(path), outline.estimate().budget)
        self._check_heights(outline)

    def keeping(self, fusion: Fusion) -> AbstractContextManager[None]:
        """Return a block within which no output needs a tile to be fused a second time."""
        drawn = self.paths.keys() & {*FIGURES, "report", "mesh"}
        if len(drawn) + bool(self.paths.keys() & IMAGES) < 2:
            return nullcontext()
        return keeping_tiles(fusion, "report" in self.paths)

    def write(self, fusion: Fusion) -> list[str]:
        """Write everything, and return the paths. The small files wait for the images."""
        self.check(opened := files_behind(fusion.image))
        recipe = fusion.recipe  # First, so that the images record a range that had to be measured.
        images = self.images(fusion)
        self._check_heights(fusion)
        contents: dict[str, bytes] = {}
        if "transforms" in self.paths:
            contents |= _transforms(fusion, self.paths["transforms"])
            for path in contents:  # Three scans or more have a file each.
                saving.check_target(path, [*self.request.paths, *opened], self.overwrite)
        with self.keeping(fusion):
            saving.write_all(images, overwrite=self.overwrite, resume=self.resume)
            images |= self._write_figures(fusion)
            if path := self.paths.get("mesh", ""):
                contents[path] = encode_mesh(fusion.surface(z_step=self.z_step), mesh_suffix(path))
            if path := self.paths.get("report", ""):
                contents[path] = report_on(fusion, self.log).encode(errors="replace")
                if not has_suffix(path, (".html", ".htm")):
                    warn(f"The report {path} is an HTML page; end its name with .html to open it.")
        if "recipe" in self.paths:
            contents[self.paths["recipe"]] = f"{recipe.to_json()}\n".encode()
        for path in self._retouch_copies():
            contents[path] = _bound(as_retouch(self.request.guides.retouch), fusion).to_bytes()
        for path, content in contents.items():
            saving.write_bytes(content, path, overwrite=self.overwrite)
        return [*(f for path, image in images.items() for f in files_for(image, path)), *contents]

    def _image(self, fusion: Fusion, kind: str) -> Image:
        image = fusion.heights(self.z_step) if kind == "heights" else getattr(fusion, kind)
        if image is None:
            raise FusionError(
                f"This method gives no {kind}; leave it out, or use focus or depth-map."
            )
        return image

    def _check_heights(self, fusion: Fusion) -> None:
        if self.figure_heights or "mesh" in self.paths:
            fusion.heights(self.z_step)  # Refuses a fusion that has none.

    def _write_figures(self, fusion: Fusion) -> dict[str, Image]:
        paths = [self.paths[kind] for kind in FIGURES if kind in self.paths]
        if not paths:
            return {}
        figure = fusion.figure(
            self.figure_width,
            heights=self.figure_heights,
            z_step=self.z_step,
            looks=self.figure_looks,
        )
        figures = dict.fromkeys(paths, figure)
        saving.write_all(figures, overwrite=self.overwrite, resources=self.request.resources)
        return figures

    def _retouch_copies(self) -> list[str]:
        """The retouch goes beside the result and the recipe, so that each can be replayed."""
        retouch = self.request.guides.retouch
        if not is_retouch(retouch):
            return []
        owners = [self.paths[kind] for kind in ("image", "recipe") if kind in self.paths]
        return [path for path in map(retouch_beside, owners) if path not in paths_in([retouch])]


def _real(path: str) -> str:
    location = locate(path)
    return location if is_url(location) else str(Path(location).resolve())


def _bound(store: Retouch, fusion: Fusion) -> Retouch:
    inputs = fusion.sources.inputs
    return store if store.specimen or not inputs else store.bound_to(specimen_of(inputs))


def _transforms(fusion: Fusion, path: str) -> dict[str, bytes]:
    found = fusion.sources.details.get("transforms")
    if found is None:
        raise FusionError("There are no transforms to save; add --align, --register or --stitch.")
    if isinstance(found, Movements):
        return found.files(path)
    with TemporaryDirectory() as folder:
        draft = Path(folder, Path(path).name)
        try:
            found.save(draft)
        except FusionError as error:
            raise FusionError(str(error).replace(str(draft), path)) from error
        return {path: draft.read_bytes()}

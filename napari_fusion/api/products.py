"""The files that a run writes: checked before the work, and written after it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from napari_fusion import saving
from napari_fusion.api.figures import Looks, check_width
from napari_fusion.api.fusion import Fusion
from napari_fusion.api.recipe_files import retouch_beside
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.locations import has_suffix, is_url, locate
from napari_fusion.io.mesh import encode_mesh, mesh_suffix
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.retouch import specimen_of
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.saving.origins import files_behind
from napari_fusion.saving.well_files import files_for

IMAGES = ("image", "weights", "depth", "confidence", "heights")


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Where each product goes: `IMAGES`, "figure", "report", "mesh", "recipe" or "transforms"."""

    paths: Mapping[str, str]
    request: Request  # Whose files are never replaced, and whose retouch goes with the result.
    z_step: float | None = None
    figure_width: int | None = None
    figure_heights: bool = False
    figure_looks: Looks = ()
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
            elif kind == "figure":
                saving.check_output(path, inputs, overwrite=self.overwrite)
            else:
                saving.check_target(path, inputs, overwrite=self.overwrite)
        for path in self._retouch_copies():
            saving.check_target(path, inputs, overwrite=self.overwrite)
        if "mesh" in self.paths:
            mesh_suffix(self.paths["mesh"])
        if (self.figure_width or self.figure_heights) and "figure" not in self.paths:
            raise FusionError(
                "--figure-width and --figure-heights apply only to a figure; add one."
            )
        check_width(self.figure_width)
        has_heights = self.figure_heights or {"heights", "mesh"} & self.paths.keys()
        if self.z_step is not None and not has_heights:
            raise FusionError("--z-step applies only to --heights and --mesh; add one of them.")

    def images(self, fusion: Fusion) -> dict[str, Image]:
        """Return the lazy images to write, by path."""
        return {p: self._image(fusion, kind) for kind, p in self.paths.items() if kind in IMAGES}

    def check_files(self, fusion: Fusion) -> None:
        """Check again, now that the plan shows what is read, and that a plate gets many files."""
        opened = [*self.request.paths, *fusion.sources.paths]
        self.check(opened)
        for path in (path for kind, path in self.paths.items() if kind in IMAGES):
            for file in files_for(fusion.image, path):
                saving.check_output(file, overwrite=self.overwrite, resume=self.resume)

    def write(self, fusion: Fusion) -> list[str]:
        """Write everything, and return the paths. The small files wait for the images."""
        self.check(opened := files_behind(fusion.image))
        recipe = fusion.recipe  # First, so that the images record a range that had to be measured.
        images = self.images(fusion)
        contents: dict[str, bytes] = {}
        if "transforms" in self.paths:
            contents |= _transforms(fusion, self.paths["transforms"])
            for path in contents:  # Three scans or more have a file each.
                saving.check_target(path, [*self.request.paths, *opened], self.overwrite)
        if "mesh" in self.paths:
            contents[self.paths["mesh"]] = self._mesh(fusion)
        if self.figure_heights:
            fusion.heights(self.z_step)  # Refuses now a fusion that has none.
        if images:
            saving.write_all(images, overwrite=self.overwrite, resume=self.resume)
        if "figure" in self.paths:
            shown: dict[str, Any] = {"heights": self.figure_heights, "z_step": self.z_step}
            figure = images[self.paths["figure"]] = fusion.figure(
                self.figure_width, looks=self.figure_looks, **shown
            )
            saving.write(
                figure,
                self.paths["figure"],
                overwrite=self.overwrite,
                resources=self.request.resources,
            )
        if "report" in self.paths:
            contents[self.paths["report"]] = fusion.report().encode(errors="replace")
        if "recipe" in self.paths:
            contents[self.paths["recipe"]] = f"{recipe.to_json()}\n".encode()
        retouch: Any = self.request.guides.retouch
        for path in self._retouch_copies():
            store = Retouch.load(retouch) if isinstance(retouch, str) else retouch
            contents[path] = _bound(store, fusion).to_bytes()
        for path, content in contents.items():
            saving.write_bytes(content, path, overwrite=self.overwrite)
        return [*(f for path, image in images.items() for f in files_for(image, path)), *contents]

    def _image(self, fusion: Fusion, kind: str) -> Image:
        if kind == "heights":
            return fusion.heights(self.z_step)
        image = getattr(fusion, kind)
        if image is None:
            raise FusionError(
                f"The method {fusion.recipe.method.name} gives no {kind}; leave it out, or use "
                "focus or depth-map."
            )
        return image

    def _mesh(self, fusion: Fusion) -> bytes:
        return encode_mesh(fusion.surface(z_step=self.z_step), mesh_suffix(self.paths["mesh"]))

    def _retouch_copies(self) -> list[str]:
        """The retouch goes beside the result and the recipe, so that each can be replayed."""
        retouch = self.request.guides.retouch
        origin = locate(retouch) if isinstance(retouch, str) else None
        if retouch is None or (origin and not has_suffix(origin, ".zip")):
            return []
        owners = [self.paths[kind] for kind in ("image", "recipe") if kind in self.paths]
        return [path for path in map(retouch_beside, owners) if path != origin]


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

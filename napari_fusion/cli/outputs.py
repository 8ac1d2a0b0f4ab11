"""The files that a run writes: checked before the work, and written after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from napari_fusion.errors import FusionError

if TYPE_CHECKING:
    from napari_fusion.fusion import Fusion
    from napari_fusion.image import Image

IMAGES = ("image", "weights", "depth", "confidence", "heights")


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Where each product goes: any of `IMAGES`, "mesh", "recipe" and "transforms"."""

    paths: Mapping[str, str]
    retouch: str | None = None  # The saved retouch that the run replays.
    z_step: float | None = None
    overwrite: bool = False
    resume: bool = False
    inputs: Sequence[str] = field(default=(), repr=False)

    def check(self) -> None:
        """Refuse outputs that could not be written, or that would replace an input."""
        from napari_fusion import saving
        from napari_fusion.io.locations import locate
        from napari_fusion.io.mesh import mesh_suffix

        seen: dict[str, str] = {}
        for kind, path in self.paths.items():
            if (other := seen.setdefault(locate(path), kind)) != kind:
                raise FusionError(f"The {other} and the {kind} would both be {path}; rename one.")
            if kind in IMAGES:
                saving.check_output(path, self.inputs, overwrite=self.overwrite, resume=self.resume)
            else:
                saving.check_target(path, self.inputs, overwrite=self.overwrite)
        for path in self._retouch_copies():
            saving.check_target(path, self.inputs, overwrite=self.overwrite)
        if "mesh" in self.paths:
            mesh_suffix(self.paths["mesh"])
        if self.z_step is not None and not {"heights", "mesh"} & self.paths.keys():
            raise FusionError("--z-step applies only to --heights and --mesh; add one of them.")

    def images(self, fusion: Fusion) -> dict[str, Image]:
        """Return the lazy images to write, by path."""
        return {p: self._image(fusion, kind) for kind, p in self.paths.items() if kind in IMAGES}

    def write(self, fusion: Fusion) -> list[str]:
        """Write everything, and return the paths. The small files wait for the images."""
        from napari_fusion import saving

        images = self.images(fusion)
        contents = {}
        if "transforms" in self.paths:
            contents[self.paths["transforms"]] = _transforms(fusion, self.paths["transforms"])
        if "mesh" in self.paths:
            contents[self.paths["mesh"]] = self._mesh(fusion)
        if images:
            saving.write_all(images, overwrite=self.overwrite, resume=self.resume)
        if "recipe" in self.paths:
            contents[self.paths["recipe"]] = f"{fusion.recipe.to_json()}\n".encode()
        if self.retouch is not None:
            from napari_fusion.prepare.retouch_store import Retouch

            for path in self._retouch_copies():
                contents[path] = Retouch.load(self.retouch).to_bytes()
        for path, content in contents.items():
            saving.write_bytes(content, path, overwrite=self.overwrite)
        return [*images, *contents]

    def _image(self, fusion: Fusion, kind: str) -> Image:
        if kind == "heights":
            from napari_fusion.heights import heights

            return heights(fusion, self.z_step)
        image = getattr(fusion, kind)
        if image is None:
            raise FusionError(
                f"The method {fusion.recipe.method.name} gives no {kind}; leave it out, or use "
                "focus or depth-map."
            )
        return image

    def _mesh(self, fusion: Fusion) -> bytes:
        from napari_fusion.heights import surface
        from napari_fusion.io.mesh import encode_mesh, mesh_suffix

        return encode_mesh(surface(fusion, z_step=self.z_step), mesh_suffix(self.paths["mesh"]))

    def _retouch_copies(self) -> list[str]:
        """A saved retouch goes beside the result and the recipe, so that each can be replayed."""
        from napari_fusion.io.locations import has_suffix, locate
        from napari_fusion.recipe_files import retouch_beside

        if self.retouch is None or not has_suffix(self.retouch, ".zip"):
            return []
        owners = [self.paths[kind] for kind in ("image", "recipe") if kind in self.paths]
        return [path for path in map(retouch_beside, owners) if path != locate(self.retouch)]


def _transforms(fusion: Fusion, path: str) -> bytes:
    from tempfile import TemporaryDirectory

    found = fusion.sources.details.get("transforms")
    if found is None:
        raise FusionError("There are no transforms to save; add --align or --register.")
    with TemporaryDirectory() as folder:
        draft = Path(folder, Path(path).name)
        try:
            found.save(draft)
        except FusionError as error:
            raise FusionError(str(error).replace(str(draft), path)) from error
        return draft.read_bytes()

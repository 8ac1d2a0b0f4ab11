"""Images as files. An output appears under its name only when it is complete."""

from collections.abc import Iterable, Mapping
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.engine.resources import Resources
from napari_fusion.io.locations import PathLike, locate
from napari_fusion.saving.session import save
from napari_fusion.saving.targets import check_output, check_target, put, writing
from napari_fusion.saving.workspace import OutputWorkspace

__all__ = ["check_output", "check_target", "write", "write_all", "write_bytes", "write_text"]


def write(
    image: Image | Any,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    resources: Resources | None = None,
) -> None:
    """Compute an image tile by tile and write it, in the format of the path's suffix.

    Parameters
    ----------
    image
        An `Image`, or a bare array.
    path
        A local path or an fsspec URL.
    overwrite
        Replace an earlier output. An input is never replaced.
    resume
        Keep the tiles that an interrupted run has finished. It is refused if the inputs or the
        recipe have changed since.
    resources
        Memory, threads and cluster; by default those of the fusion that made the image.
    """
    write_all({path: image}, overwrite=overwrite, resume=resume, resources=resources)


def write_all(
    images: Mapping[Any, Image | Any],
    *,
    overwrite: bool = False,
    resume: bool = False,
    resources: Resources | None = None,
) -> None:
    """Write images by path, in one pass over their tiles. None appears until all are complete."""
    located = {locate(path): _as_image(image) for path, image in images.items()}
    if len(located) < len(images):
        raise FusionError("Two outputs have the same path; give each its own.")
    if located:
        save(located, overwrite, resume, resources)


def _as_image(image: Any) -> Image:
    if image is None or hasattr(image, "weights"):
        raise FusionError("Only an image can be written; pass one such as fusion.image.")
    image = image if isinstance(image, Image) else Image(image)
    if 0 in image.shape:
        raise FusionError(f"An image of shape {image.shape} has no pixels to write.")
    return image


def write_bytes(
    data: bytes, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Write a file of any kind, with the care that images get."""
    location = locate(path)
    check_target(location, inputs, overwrite)
    workspace = OutputWorkspace(location)
    try:
        workspace.begin({})
        with writing(location):
            put(workspace.draft, data)
        workspace.publish(overwrite)
    finally:
        workspace.close()


def write_text(
    text: str, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    write_bytes(text.encode(), path, overwrite=overwrite, inputs=inputs)

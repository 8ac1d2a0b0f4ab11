"""What results are called, as layers and as files. A scan's own names may be its patient's."""

import os
import re
from itertools import takewhile
from pathlib import Path

from napari_fusion.io.locations import is_url, stem_of
from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.viewer.inputs import Choice, file_of
from napari_fusion.viewer.layers import origin_of

_LONGEST = 60
_UNSAFE = re.compile(r"[^\w.\-]+")


def source_name(choice: Choice) -> str:
    """Return what the chosen layers are called together. Scans go by their modalities."""
    files = filter(None, map(file_of, choice.layers))
    if scans := [image for image in (*choice.images, *files) if image.metadata.scan]:
        return " + ".join(dict.fromkeys(filter(None, map(modality_of, scans))))
    names, origin = [layer.name for layer in choice.layers], origin_of(choice.layers[0])
    if len(choice.images) == 1 and origin and origin.picks and origin.image.metadata.name:
        return origin.image.metadata.name
    if len(names) == 1:
        return names[0]
    # The start that they share, without the beginning of a frame's number.
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    start = "".join(letters[0] for letters in alike)
    shared = re.sub(r"(?<=\D\D)\d+$", "", start).rstrip(" _-.[(:")
    if len(shared) > 1 and not re.fullmatch(r"\D\d+", shared):
        return shared
    if len(names) == 2:
        return " + ".join(names)
    folder = _folder_of(choice)
    return folder.name if folder else f"{len(names)} layers"


def layer_name(choice: Choice, product: str) -> str:
    return f"{source_name(choice)[:_LONGEST]} {product}".strip()


def proposed_name(choice: Choice | None, product: str, suffix: str) -> str:
    """Return a file name such as "embryo_fused.ome.tif"."""
    words = [product]
    if choice is not None:
        words.insert(0, source_name(choice))
        origin = origin_of(choice.layers[0])
        is_series = origin and origin.series and isinstance(origin.opened, str)
        if origin and is_series and len(choice.images) == 1 and not origin.image.metadata.scan:
            words.insert(0, stem_of(origin.opened))
    parts = (_UNSAFE.sub("_", word).strip("_.-")[:_LONGEST] for word in words)
    return "_".join(filter(None, parts)) + suffix


def proposed_path(choice: Choice | None, product: str, suffix: str) -> str:
    """Return such a name in the source's folder: beside a folder of frames, and not among them."""
    folder, name = choice and _folder_of(choice), proposed_name(choice, product, suffix)
    return str(folder / name) if folder else name


def _folder_of(choice: Choice) -> Path | None:
    layer = choice.layers[0]
    origin = origin_of(layer)
    opened = (origin and origin.opened) or layer.source.path or choice.paths
    path = opened if isinstance(opened, str | os.PathLike) else next(iter(opened), None)
    return None if path is None or is_url(os.fspath(path)) else Path(path).absolute().parent

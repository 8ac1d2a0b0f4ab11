"""Which files of a folder are frames, also where an instrument spreads them over subfolders."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

from natsort import natsorted, ns

from napari_fusion.core.errors import listed
from napari_fusion.core.progress import checkpoint, note
from napari_fusion.io import formats
from napari_fusion.io.instruments import BY_PRODUCTS
from napari_fusion.io.locations import (
    has_suffix,
    is_folder,
    is_url,
    join,
    name_of,
    names_in,
    parent_of,
    reading,
)
from napari_fusion.io.name_parts import DYE

# Each of these holds a slice through an experiment, and means nothing by itself.
_SLICE_FOLDER = re.compile(r"(?i)(ZStep|TimePoint)_\d+|r\d\dc\d\d")
# Each of these holds a position, a time, a channel or a plane.
_PART_FOLDER = re.compile(
    rf"(?i)(.*[-_ ])?(pos(ition)?|xy|site|field|fov|tile|well|time|t|ch(annel)?|z)[-_ ]?\d+(_\d+)?"
    rf"|(?-i:[A-P]\d\d?)|{DYE}|(slide|chamber|field)--.*"
)
_DEEPEST = 4
_LOSSY = (".jpg", ".jpeg", ".jpe", ".jfif", ".webp")


def in_natural_order(locations: Sequence[str]) -> list[str]:
    return natsorted(sorted(locations), alg=ns.IGNORECASE | ns.PATH)


def contents(folder: str) -> tuple[list[str], list[str]]:
    """Return a folder's images and its subfolders, without sidecars, hidden files and notes."""
    checkpoint()
    with reading(folder):
        names = [name for name in names_in(folder) if not name.startswith((".", "~$"))]
    names = [name for name in names if not name.lower().endswith(".oif.files")]
    images, subfolders = [], []
    for location in in_natural_order([join(folder, name) for name in names]):
        is_image = has_suffix(location, formats.FRAME_SUFFIXES)
        if is_url(location):  # Asking a server about each entry takes too long.
            is_subfolder = not is_image and is_slice(location)
        else:
            is_subfolder = is_folder(location)
        if is_subfolder:
            subfolders.append(location)
        elif is_image:
            images.append(location)
    return images, subfolders


def is_slice(folder: str) -> bool:
    return bool(_SLICE_FOLDER.fullmatch(name_of(folder)))


def frames_in(folder: str, depth: int = _DEEPEST) -> list[str]:
    """Return the images of a folder, and of those subfolders that are parts of the same thing."""
    images, subfolders = contents(folder)
    parts = [path for path in subfolders if is_slice(path)]
    if not images and not parts:
        subfolders = [path for path in subfolders if not formats.is_zarr(path)]
        parts = [path for path in subfolders if _PART_FOLDER.fullmatch(name_of(path))]
        parts = parts or [path for path in subfolders if name_of(path).lower() == "images"]
        parts = parts or subfolders * (len(subfolders) == 1)
    return images + [file for part in parts if depth for file in frames_in(part, depth - 1)]


def images_at(folder: str, depth: int) -> list[str]:
    """Return the images that lie `depth` folders down."""
    images, subfolders = contents(folder)
    return [file for sub in subfolders for file in images_at(sub, depth - 1)] if depth else images


def by_name(locations: Sequence[str], parts: int = 1) -> dict[str, str]:
    """Name files by as much of their paths as differs, and by at least `parts` parts of them."""
    folders = {parent_of(location) for location in locations}
    steps = {folder: re.split(r"[/\\]", folder) for folder in folders}
    shared = len(
        list(takewhile(lambda own: len(set(own)) == 1, zip(*steps.values(), strict=False)))
    )
    names = {}
    for location in locations:
        own = steps[parent_of(location)]
        start = max(0, min(shared, len(own) - parts + 1))
        names["/".join([*own[start:], name_of(location)])] = location
    return names


def without_by_products(files: dict[str, str]) -> dict[str, str]:
    """Leave out what names show to be made from the frames, and say so."""
    for kind, expression in BY_PRODUCTS.items():
        found = {name for name in files if re.search(expression, name.rpartition("/")[2])}
        # If most are named so, it is the specimen's name, or they are what is to be fused.
        if len(found) <= len(files) * (0.6 if kind == "thumbnails" else 0.5):
            files = without(files, found.__contains__, kind)
    # ZEN saves its overlay "c1-3" or "c1+2" beside "c1" or "c1_ORG".
    plain = {name.replace("_ORG", "") for name in files}
    firsts = {name: re.sub(r"(?<=c\d)([-+]\d)+(?!\d)", "", name) for name in files}
    files = without(files, lambda n: n != firsts[n] and firsts[n] in plain, "overlays")
    return without_twins(files)


def without_twins(files: dict[str, str]) -> dict[str, str]:
    """Of a frame that was saved in two formats, keep the better file that opens as it is."""
    plain = {name for name in files if name.lower().endswith(formats.FILE_SUFFIXES)}
    if 2 * len(plain) >= len(files):
        files = without(files, lambda name: name not in plain, "raw files beside developed ones")

    def rank(name: str) -> int:
        return 2 if name.lower().endswith(_LOSSY) else int(name.lower().endswith((".png", ".bmp")))

    best: dict[str, int] = {}
    stems = {name: re.sub(r"(\.ome)?\.\w+$", "", name.lower()) for name in files}
    for name, stem in stems.items():
        best[stem] = min(rank(name), best.get(stem, 2))
    return without(files, lambda name: rank(name) > best[stems[name]], "copies in a lesser format")


def without(files: dict[str, str], is_one: Callable[[str], object], kind: str) -> dict[str, str]:
    """Leave out the files of a kind, with a note, unless no others remain."""
    kept = {name: location for name, location in files.items() if not is_one(name)}
    if not kept or len(kept) == len(files):
        return files
    note(f"Left out of the stack, as {kind}: {listed([n for n in files if n not in kept])}.")
    return kept

"""Where each frame belongs: by the user's pattern, a list of fields, or its name and an index."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.progress import note
from napari_fusion.io import folders, indexes, patterns
from napari_fusion.io.frame_files import Frames, as_indexed, as_listed
from napari_fusion.io.locations import name_of, open_binary, parent_of, stem_of
from napari_fusion.io.names import recognise
from napari_fusion.io.patterns import Naming, has_fields


def usual_axes(frames: Frames) -> str:
    """Return the axes of most files; in a tie, those of stacks and not of single planes."""
    counts = Counter(frame.image.axes for frame in frames.values())
    return max(counts, key=lambda axes: (counts[axes], len(axes)))


def placed(frames: Frames, pattern: str | None) -> tuple[Frames, Naming]:
    """Place the frames by a pattern, a list of fields or their names, and add what indexes say."""
    names, inside = list(frames), usual_axes(frames)
    folder = parent_of(frames[names[0]].image.metadata.paths[0])
    source = indexes.field_list_in(folder)
    places = indexes.field_list(source, names) if source else {}
    if source and indexes.is_registered(source):  # It says which files are fields, but no more.
        places = dict.fromkeys(places, ())
    if pattern and has_fields(pattern):
        naming = patterns.match(pattern, names)
    elif source and places.keys() & names and not _are_named_fields(names, inside, places):
        return as_fields(frames, places, name_of(source))
    else:
        naming = recognise(names, inside)
    if not naming.varying and len(naming.places) > 1 and "Z" in inside:
        naming = in_turn(frames)
    if naming.instrument == "ImageXpress":
        frames, naming = _without_projections(frames, naming)
    frames, index = dict(frames), indexes.plate_index(naming.instrument, folder)
    for name in naming.places:
        if entry := index.get(name.rpartition("/")[2]):
            frames[name] = as_indexed(frames[name], entry)
        elif places.get(name):
            frames[name] = as_listed(frames[name], places[name])
    if "Z" in inside and not has_fields(pattern) and naming.varying == {"P"}:
        naming = naming if "P" not in inside else in_turn(frames)
    return frames, naming


def _are_named_fields(names: list[str], inside: str, places: dict[str, tuple[float, ...]]) -> bool:
    """Say whether the list gives one file of each field, whose others the names must find."""
    with suppress(FusionError):
        return bool(names - places.keys()) and bool(recognise(names, inside).varying & set("WYXP"))
    return False


def as_fields(
    frames: Frames, places: dict[str, tuple[float, ...]], source: str
) -> tuple[Frames, Naming]:
    if absent := [name for name in places if name not in frames]:
        note(f"Listed in {source}, but not among the files: {listed(absent)}.")
    names = folders.without({n: n for n in frames}, lambda n: n not in places, f"not in {source}")
    fields = {n: as_listed(frames[n], places[n]) if places[n] else frames[n] for n in names}
    stems = {name: stem_of(name) for name in fields}
    are_distinct = len(set(stems.values())) == len(stems)  # Not if each has a folder of its own.
    return fields, Naming({name: {"P": stems[name] if are_distinct else name} for name in fields})


def _without_projections(frames: Frames, naming: Naming) -> tuple[Frames, Naming]:
    """MetaXpress saves a projection above the ZStep folders, or in ZStep_0."""

    def is_projection(name: str) -> bool:
        if naming.places[name].get("Z") != 0:
            return "Z" not in naming.places[name]
        with open_binary(frames[name].image.metadata.paths[0]) as stream:
            return b"Z Projection Method" in stream.read()

    projections = set(filter(is_projection, naming.places))
    with_planes = {own.get("C") for n, own in naming.places.items() if n not in projections}
    kept = folders.without(
        {name: name for name in frames},
        lambda name: name in projections and naming.places[name].get("C") in with_planes,
        "the instrument's own projections",
    )
    places = {name: own for name, own in naming.places.items() if name in kept}
    return {name: frames[name] for name in kept}, replace(naming, places=places)


def in_turn(frames: Frames) -> Naming:
    """Frames are planes; files that hold whole stacks are positions."""
    free = [axis for axis in "ZPT" if axis not in usual_axes(frames)]
    if not free:
        raise FusionError(f"{next(iter(frames))} has no axis left to stack along; open it alone.")
    return Naming({name: {free[0]: n} for n, name in enumerate(frames)}, is_counted=True)

"""Which sources stay, which are registered, and which follow another."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.medical.scan import EMISSION_MODALITIES
from napari_fusion.prepare.geometry.grids import Grid, apply, corners
from napari_fusion.prepare.scans.identity import frame_of, modality_of

AUTO, FIXED, REGISTERED = "auto", "fixed", "registered"
Placement = str | int  # One of these words, or the index of the source that is followed.


def parse_placement(word: str) -> Placement:
    text = word.strip().lower() or AUTO
    if text in (AUTO, FIXED, REGISTERED):
        return text
    if found := re.fullmatch(r"follows?[-_:= ]?([1-9]\d{0,5})", text):
        return int(found[1]) - 1
    raise FusionError(
        f"{word!r:.60} is no placement; give auto, fixed, registered, or follows-N with a "
        "source's number from 1."
    )


def placements(
    words: Sequence[str], images: Sequence[Image], reference: int, free: str, own: Collection[int]
) -> list[Placement]:
    """Return `FIXED`, `REGISTERED` or its leader's index for each source. No leader follows.

    A source left to auto follows the scan that was taken with it, unless it is among those with
    their `own` landmarks. Otherwise its placement is `free`.
    """
    count = len(images)
    if len(words) not in (0, count):
        raise FusionError(f"Give one placement for each of the {count} sources, not {len(words)}.")
    found = [parse_placement(word) for word in words] or [AUTO] * count
    if found[reference] not in (AUTO, FIXED):
        raise FusionError(
            f"Source {reference + 1} is the reference, so its placement is fixed; to move it, "
            "put another source first."
        )
    found[reference] = FIXED
    for index, ct in enumerate(partners(images)):
        follower, leader = (ct, index) if index == reference else (index, ct)
        if follower is None or leader is None or follower in own or found[leader] == follower:
            continue
        found[follower] = leader if found[follower] == AUTO else found[follower]
    found = [free if placement == AUTO else placement for placement in found]
    return [p if isinstance(p, str) else _leader(found, index) for index, p in enumerate(found)]


def _leader(found: Sequence[Placement], index: int) -> int:
    leader = index
    for _ in found:
        if isinstance(ahead := found[leader], str):
            return leader
        if ahead >= len(found):
            raise FusionError(f"There is no source {ahead + 1} for source {leader + 1} to follow.")
        leader = ahead
    raise FusionError(f"The placement of source {index + 1} goes in a circle; register or fix one.")


def partners(images: Sequence[Image]) -> list[int | None]:
    """Return, for each PET or SPECT, the index of the scan that the same scanner took with it."""
    return [_partner(image, images) for image in images]


def _partner(image: Image, images: Sequence[Image]) -> int | None:
    if modality_of(image) not in EMISSION_MODALITIES:
        return None
    for index, other in enumerate(images):
        if modality_of(other) != "CT":
            continue
        if frame_of(image) and frame_of(other):
            if frame_of(image) == frame_of(other):
                return index
        # NIfTI keeps no frame of reference. With only the two, registering can mean only them.
        elif len(images) > 2 and _share_slices(image, other):
            return index
    return None


def _share_slices(image: Image, other: Image) -> bool:
    """Say whether the slices lie in the other's planes, as those of one scanner do."""
    grid, others = Grid.of(image), Grid.of(other)
    if len(grid.shape) < 3 or max(grid.share_within(others), others.share_within(grid)) < 0.5:
        return False
    places = corners(grid.shape)
    offsets = apply(grid.indices_in(others), places)[:, 0] - places[:, 0]
    return bool(np.abs(offsets - np.rint(offsets[0])).max() < 0.05)

"""The letters that name an image's axes."""

import math
import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from napari_fusion.core.boxes import Box, Shape, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels, View

# N numbers the sources in the maps of fused volumes, where Z is taken.
AXES = "NPTCZYXS"
SPACE = "ZYX"


def guess_axes(shape: Shape) -> str:
    samples = "S" if len(shape) > 2 and shape[-1] in (3, 4) else ""
    count = len(shape) - len(samples)
    if count < 2:
        raise FusionError(f"An array of shape {shape} is not an image; it needs rows and columns.")
    if count > 3:
        example = "PTCZYX"[-count:] + samples
        raise FusionError(
            f"The axes of an array of shape {shape} are ambiguous; name them, for example with "
            f"axes={example!r} or --axes {example}."
        )
    return SPACE[-count:] + samples


def check_axes(axes: str, shape: Shape) -> str:
    letters = _valid(axes.upper(), axes)
    if len(letters) != len(shape):
        is_split = len(letters) == len(shape) + 1 and {"Z", "C"} <= set(letters)
        split = f", or the number of channels, as in {letters.replace('C', 'C2')}" * is_split
        raise FusionError(
            f"The axes {axes!r} do not fit an image of shape {shape}; give {len(shape)} "
            f"letters{split}."
        )
    return letters


def _valid(letters: str, axes: str) -> str:
    if not {"Y", "X"} <= set(letters) <= set(AXES) or len(set(letters)) < len(letters):
        raise FusionError(
            f"The axes {axes!r} are not valid; use Y, X and any of P, T, C, Z and S, once each."
        )
    return letters


def has_lengths(axes: str) -> bool:
    return any(map(str.isdecimal, axes))


def with_axes(pixels: Pixels, axes: str) -> tuple[Pixels, str]:
    """Return pixels and their letters. Numbers deal out the pages: "ZC2YX" has two channels."""
    if not has_lengths(axes):
        return pixels, check_axes(axes, pixels.shape)
    parts = re.fullmatch(r"((?:[A-Z](?:[1-9][0-9]{0,8})?)+)(YXS?)", axes.upper())
    if parts is None:
        raise FusionError(
            f"The axes {axes!r} are not valid; put each length after its letter and end with YX, "
            "as in ZC2YX."
        )
    named, plane = re.findall(r"([A-Z])([0-9]*)", parts[1]), parts[2]
    letters = _valid("".join(letter for letter, _ in named) + plane, axes)
    if pixels.ndim <= len(plane) or sum(not length for _, length in named) > 1:
        raise FusionError(
            f"The axes {axes!r} do not fit an image of shape {pixels.shape}; give the length of "
            "all but one of the axes before Y, as in TZ15C2YX."
        )
    pages = math.prod(pixels.shape[: -len(plane)])
    given = math.prod(int(length or 1) for _, length in named)
    lengths = [int(length or pages // given) for _, length in named]
    if math.prod(lengths) != pages:
        raise FusionError(
            f"The axes {axes!r} do not divide the {pages} pages of an image of shape "
            f"{pixels.shape}; check the lengths, and end with S for colour."
        )
    return _Dealt(pixels, lengths, len(plane)), letters


class _Dealt(View):
    """The same pages in the same order, along other leading axes."""

    def __init__(self, source: Pixels, lengths: Sequence[int], inner: int) -> None:
        chunks = (*[1] * len(lengths), *source.chunks[-inner:])
        super().__init__(source, (*lengths, *source.shape[-inner:]), chunks=chunks)
        self.inner = inner

    def read(self, box: Box) -> np.ndarray:
        inner = self.inner
        values = np.empty(shape_of(box), self.dtype)
        indices = product(*(range(side.start, side.stop) for side in box[:-inner]))
        for place, index in zip(np.ndindex(values.shape[:-inner]), indices, strict=True):
            page = np.ravel_multi_index(index, self.shape[:-inner])
            stored = map(int, np.unravel_index(page, self.source.shape[:-inner]))
            part = self.source.read((*(slice(n, n + 1) for n in stored), *box[-inner:]))
            values[place] = part.reshape(values.shape[-inner:])
        return values

    def reduced(self, factors: Sequence[int]) -> Pixels:
        inner = self.inner
        if max(factors[:-inner]) > 1:
            return super().reduced(factors)
        small = self.source.reduced([*[1] * (self.source.ndim - inner), *factors[-inner:]])
        return _Dealt(small, self.shape[:-inner], inner)

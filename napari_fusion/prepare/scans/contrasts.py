"""Several contrasts of one anatomy, each in a colour of its own."""

import colorsys
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.sources import Tint
from napari_fusion.prepare.scans.identity import MRI_CONTRASTS, label, words_of
from napari_fusion.prepare.scans.overlay import Overlay

# In steps of 30° of hue.
_HUES = "red orange yellow lime green mint cyan azure blue violet magenta rose".split()  # noqa: SIM905
# Only these words of a name reach the legend, since the rest may be the patient's.
_CONTRASTS = f"{MRI_CONTRASTS}|post|pre"


def parse_colour(name: str) -> np.ndarray | None:
    """Return red, green and blue from 0 to 1, or `None` for "auto"."""
    text = name.strip().lower()
    if text == "auto":
        return None
    if text in _HUES:
        return _of_hue(_HUES.index(text) / len(_HUES))
    if not re.fullmatch("#[0-9a-f]{6}", text):
        raise FusionError(f"{name!r:.60} is no colour; give #rrggbb or any of {', '.join(_HUES)}.")
    return np.array(list(bytes.fromhex(text[1:]))) / 255


def _of_hue(hue: float) -> np.ndarray:
    return np.array(colorsys.hsv_to_rgb(hue, 1, 1))


def colours_for(names: Sequence[str], count: int) -> np.ndarray:
    """Return a row for each source. Hues evenly apart add up to grey where the sources agree."""
    given = [parse_colour(name) for name in names]
    if len(given) != count and any(colour is not None for colour in given):
        raise FusionError(f"Give one colour for each of the {count} fused sources, or auto.")
    first = 1 / 12 if count == 2 else 0  # Orange and azure suit colour-blind eyes too.
    even = [_of_hue(first + index / count) for index in range(count)]
    chosen = given if len(given) == count else [None] * count
    return np.array([e if c is None else c for c, e in zip(chosen, even, strict=True)])


def as_hex(colour: np.ndarray) -> str:
    return "#" + bytes(np.rint(colour * 255).astype(np.uint8)).hex()


def in_words(legend: Mapping[str, str]) -> str:
    known = {as_hex(_of_hue(index / len(_HUES))): name for index, name in enumerate(_HUES)}
    return ", ".join(f"{name} is {known.get(code, code)}" for name, code in legend.items())


def name_contrast(image: Image, index: int) -> str:
    words = [word.upper() for word in words_of(image) if re.fullmatch(_CONTRASTS, word)]
    return (
        f"source {index + 1} ({' '.join(dict.fromkeys(words))})" if words else label(image, index)
    )


@dataclass(frozen=True, eq=False)
class ContrastTint:
    """A `Tint` that adds up windowed sources, each times its colour."""

    sources: tuple[Pixels, ...]
    axes: str
    colours: np.ndarray
    overlay: Overlay | None

    @classmethod
    def of(
        cls,
        images: Sequence[Image],
        colours: np.ndarray,
        strengths: Sequence[float],
        overlay: Tint | None,
    ) -> Self:
        colours = colours * np.reshape(strengths or 1, (-1, 1))
        colours /= max(colours.sum(axis=0).max(), 1e-9)  # So that nothing is clipped.
        pixels = tuple(image.pixels for image in images)
        painted = overlay if isinstance(overlay, Overlay) else None
        return cls(pixels, images[0].axes, colours.astype(np.float32), painted)

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        box, mixed = tuple(sides[axis] for axis in self.axes), np.zeros((*grey.shape, 3), "f4")
        for pixels, colour in zip(self.sources, self.colours, strict=True):
            values = np.nan_to_num(pixels.read(box))
            for sample in np.flatnonzero(colour):
                mixed[..., sample] += colour[sample] * values
        np.minimum(mixed, 1, out=mixed)
        return mixed if self.overlay is None else self.overlay.over(mixed, sides)

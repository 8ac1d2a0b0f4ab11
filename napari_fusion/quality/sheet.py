"""The contact sheet: a captioned picture of each result, with a detail at full size."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from napari_fusion.core.boxes import Box
from napari_fusion.quality.levels import WHITE

_SIDE = 384
_DETAIL_HEIGHT = 192
_OVERSAMPLING = 4
_MARGIN = 8
_LINE = 18
_PAPER, _INK, _PALE_INK = (32, 32, 36), (240, 240, 240), (176, 176, 184)


class Panel(NamedTuple):
    title: str
    caption: str
    picture: np.ndarray


def picture_boxes(sizes: dict[str, int]) -> list[Box]:
    """Return the boxes that a picture is made of: a thinned plane, then its centre if it is large.

    The plane is the middle slice of the first position, time point and channel.
    """
    indices = [length // 2 * (axis == "Z") for axis, length in sizes.items() if axis not in "YXS"]
    plane = tuple(slice(index, index + 1) for index in indices)
    lengths = sizes["Y"], sizes["X"]
    step = -(-max(lengths) // (_SIDE * _OVERSAMPLING))
    boxes = [(*plane, *(slice(0, length, step) for length in lengths))]
    if max(lengths) > _SIDE:
        sides = zip(lengths, np.minimum(lengths, (_DETAIL_HEIGHT, _SIDE)).tolist(), strict=True)
        boxes.append((*plane, *(slice((n - side) // 2, (n + side) // 2) for n, side in sides)))
    return boxes


def make_picture(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return 8-bit RGB from the levels in each of `picture_boxes`."""
    plane, *details = (_to_pillow(levels) for levels in parts)
    zoom = _SIDE / max(plane.size)
    size = max(1, round(plane.width * zoom)), max(1, round(plane.height * zoom))
    resampling = Pillow.Resampling.LANCZOS if zoom < 2 else Pillow.Resampling.NEAREST
    plane = plane.resize(size, resampling)
    height = plane.height + sum(detail.height + 2 for detail in details)
    picture = Pillow.new("RGB", (_SIDE, height), _PAPER)
    picture.paste(plane)
    for detail in details:
        picture.paste(detail, (0, plane.height + 2))
    return np.asarray(picture)


def lay_out(panels: Sequence[Panel]) -> np.ndarray:
    """Return the panels in a grid, as 8-bit RGB."""
    width = _SIDE + _MARGIN
    height = len(panels[0].picture) + 2 * _LINE + _MARGIN
    rows = min(len(panels), max(1, round(math.sqrt(len(panels) * width / height / 1.5))))
    columns = -(-len(panels) // rows)
    rows = -(-len(panels) // columns)
    sheet = Pillow.new("RGB", (columns * width + _MARGIN, rows * height + _MARGIN), _PAPER)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        sheet.paste(_captioned(panel), (column * width + _MARGIN, row * height + _MARGIN))
    return np.asarray(sheet)


def _captioned(panel: Panel) -> Pillow.Image:
    cell = Pillow.new("RGB", (_SIDE, len(panel.picture) + 2 * _LINE), _PAPER)
    cell.paste(Pillow.fromarray(panel.picture), (0, 2 * _LINE))
    draw = ImageDraw.Draw(cell)
    for line, (text, ink, size) in enumerate(
        [(panel.title, _INK, 15), (panel.caption, _PALE_INK, 12)]
    ):
        draw.text((0, line * _LINE), " ".join(text.split()), ink, ImageFont.load_default(size))
    return cell


def _to_pillow(levels: np.ndarray) -> Pillow.Image:
    plane = np.nan_to_num(levels.reshape(levels.shape[-3:]))
    values = np.rint(np.clip(plane, 0, WHITE)).astype(np.uint8)
    return Pillow.fromarray(np.repeat(values, 3 // values.shape[-1], -1))

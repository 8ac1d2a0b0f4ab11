"""A picture for checking a fit: the edges of each scan over the reference, in three planes."""

from io import BytesIO

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.registered import CommonGrid
from napari_fusion.core.image import Image, derived
from napari_fusion.prepare.geometry.bends import Bend, on_grid
from napari_fusion.prepare.geometry.grids import Grid, apply, corners
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.scans.identity import label
from napari_fusion.prepare.scans.windows import kind_of_values

_SIDE, _HEADING = 420, 26  # In pixels.
_EDGE_COLOUR, _INK = (255, 150, 0), (255, 255, 255)
_SOFT_TISSUE = (-250, 350)  # In Hounsfield units: it shows the skin, the organs and the bone.
# Each view's title, the world's axes that run down and to the right, whether down is backwards
# along its axis, and the letters at the left, right, top and bottom.
_VIEWS = (
    ("axial", 1, 2, False, "RLAP"),
    ("coronal", 0, 2, True, "RLSI"),
    ("sagittal", 0, 1, True, "APSI"),
)

Placed = tuple[Image, Bend | None]


def fit_picture(fusion: Fusion) -> bytes:
    """Return a PNG with a row for each source but the reference. It shows no text of a header's."""
    from napari_fusion.prepare.geometry.scan_levels import first_volume

    common, found = CommonGrid(fusion), fusion.sources.details.get("transforms")
    reference, placed = found.reference if isinstance(found, Movements) else 0, []
    for index, image in enumerate(common.originals):
        transform = common.transform(index)
        affine = np.linalg.solve(transform.matrix, image.affine)
        placed.append((derived(first_volume(image), affine=affine), transform.bend))
    others = [index for index in range(len(placed)) if index != reference]
    sheet = Picture.new("RGB", (3 * _SIDE, len(others) * (_SIDE + _HEADING)))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    for row, index in enumerate(others):
        top, transform = row * (_SIDE + _HEADING), common.transform(index)
        over, under = (label(common.originals[i], i) for i in (index, reference))
        moved = f"moved by {transform.describe('mm')}".replace("°", " degrees")
        state = "not moved" if transform.is_identity else moved
        pen.text((6, top + 4), f"Edges of {over} over {under}; {state}", _INK, font)
        for column, panel in enumerate(_panels(placed[reference], placed[index])):
            picture, (title, *_, letters) = Picture.fromarray(panel), _VIEWS[column]
            marks, half, far = ImageDraw.Draw(picture), _SIDE // 2, _SIDE - 10
            spots = [(10, half), (far, half), (half, 10), (half, far), (36, far)]
            for spot, text in zip(spots, [*letters, title], strict=True):
                marks.text(spot, text, _INK, font, "mm", stroke_width=2, stroke_fill=(0, 0, 0))
            sheet.paste(picture, (column * _SIDE, top + _HEADING))
    content = BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()


def _panels(under: Placed, over: Placed) -> list[np.ndarray]:
    from scipy import ndimage
    from skimage.feature import canny

    centre, middle, span = _frame(under, over)
    grids = [_view(centre, middle, span, *view[1:4]) for view in _VIEWS]
    greys, others = (
        _scaled(image, np.array([np.asarray(on_grid(image, grid, bend))[0] for grid in grids]))
        for image, bend in (under, over)
    )
    # Finer than its own voxels, a scan has only the edges of its interpolation.
    sigma = float(np.clip(np.median(Grid.of(over[0]).spacing) * _SIDE / span / 1.5, 2, 6))
    panels = []
    for grey, other in zip(greys, others, strict=True):
        known = np.isfinite(other)
        edges = canny(np.nan_to_num(other), sigma, 0.3 / sigma, 0.6 / sigma, mask=known)
        panel = np.repeat((np.nan_to_num(grey) * 230).astype(np.uint8)[..., None], 3, axis=-1)
        panel[edges & ndimage.binary_erosion(known & np.isfinite(grey), iterations=2)] = (
            _EDGE_COLOUR
        )
        panels.append(panel)
    return panels


def _frame(under: Placed, over: Placed) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a point amid the tissue that both scans show, and the middle and width of the view."""
    own = Grid.of(over[0])
    coarse = own.with_spacing(own.spacing * own.shape / np.minimum(own.shape, 24))
    first, second = (_scaled(m, np.asarray(on_grid(m, coarse, bend))) for m, bend in (under, over))
    body = apply(coarse.affine, np.argwhere((first > 0.15) & (second > 0.15)))
    if len(body) < 8:  # They have missed each other, and the whole reference shows that best.
        grid = Grid.of(under[0])
        body = apply(grid.affine, corners(grid.shape))
    low, high = body.min(axis=0), body.max(axis=0)
    return body.mean(axis=0), (low + high) / 2, 1.2 * float((high - low).max())


def _view(
    centre: np.ndarray, middle: np.ndarray, span: float, down: int, right: int, backwards: bool
) -> Grid:
    through, affine = 3 - down - right, np.diag([0.0, 0, 0, 1])
    affine[[through, down, right], range(3)] = (
        np.array([1, -1 if backwards else 1, 1]) * span / _SIDE
    )
    affine[:3, 3] = middle - affine[:3, 1:3].sum(axis=1) * (_SIDE - 1) / 2
    affine[through, 3] = centre[through]
    return Grid((1, _SIDE, _SIDE), affine)


def _scaled(image: Image, values: np.ndarray) -> np.ndarray:
    kind, known = kind_of_values(image), values[np.isfinite(values)]
    if kind == "hounsfield":
        low, high = _SOFT_TISSUE
    else:
        low, high = np.percentile(known, [1, 99.5]) if known.size else (0, 1)
    shares = np.clip((values - low) / ((high - low) or 1), 0, 1)
    return np.sqrt(shares) if kind == "uptake" else shares  # Or only the hot spots would show.

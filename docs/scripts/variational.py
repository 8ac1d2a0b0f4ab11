"""Draw the pictures of docs/variational.md: python docs/scripts/variational.py"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import napari_fusion as nf
from napari_fusion.samples.photographs import exposure_bracket, visible_infrared

IMAGES = Path(__file__).resolve().parents[1] / "images"
HEIGHT, WIDTH = SHAPE = (180, 270)
CAPTION, GAP = 20, 4
LUMA = (0.299, 0.587, 0.114)
VALUES = {
    "contrast": (0, 0.25, 0.5),
    "contrast_scale": (0.01, 0.1, 1),
    "contrast_softness": (0.01, 0.1, 1),
    "saturation": (0, 1, 3),
    "dispersion": (0, 1, 5),
    "target_brightness": (0.1, 0.5, 0.9),
    "smoothness": (0.01, 1, 100),
}

Row = list[tuple[str, np.ndarray]]


def save(rows: list[Row], name: str) -> None:
    width, height = WIDTH + GAP, HEIGHT + CAPTION + GAP
    sheet = Image.new("RGB", (width * len(rows[0]) - GAP, height * len(rows)), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(13)
    for y, row in enumerate(rows):
        for x, (caption, picture) in enumerate(row):
            pen.text((x * width + 2, y * height + 3), caption, "black", font)
            sheet.paste(Image.fromarray(picture), (x * width, y * height + CAPTION))
    sheet.save(IMAGES / name, quality=82, optimize=True)


def parameters() -> list[Row]:
    bracket = exposure_bracket(SHAPE)
    fusions = {
        name: {value: nf.fuse(bracket, "variational", **{name: value}) for value in values}
        for name, values in VALUES.items()
    }
    rows = [
        [(f"{name} = {value}", np.asarray(fusion.image)) for value, fusion in row.items()]
        for name, row in fusions.items()
    ]
    weights = [np.asarray(fusion.weights)[-1] for fusion in fusions["smoothness"].values()]
    return [*rows, [("its weight of the brightest source", np.uint8(255 * w)) for w in weights]]


def equally_bright_colours() -> np.ndarray:
    y, x = np.ogrid[:HEIGHT, :WIDTH]
    picture = np.full((*SHAPE, 3), 110, np.uint8)
    for index, colour in enumerate([(255, 48, 48), (0, 187, 0), (96, 90, 249)]):
        picture[np.hypot(y - 70 - 40 * (index % 2), x - 70 - 65 * index) < 48] = colour
    return picture


def uses() -> list[Row]:
    def made(sources: object, *presets: str) -> Row:
        return [(name, np.asarray(nf.fuse(sources, preset=name).image)) for name in presets]

    colours, bracket = equally_bright_colours(), exposure_bracket(SHAPE)
    visible, infrared = (np.asarray(image) for image in visible_infrared(SHAPE))
    luminance = np.uint8(np.rint(colours @ LUMA))
    exposures = [(image.metadata.name, np.asarray(image)) for image in bracket]
    return [
        [exposures[0], exposures[1], exposures[-1], *made(bracket, "exposure-variational")],
        [
            ("colours", colours),
            ("their luminance", luminance),
            *made(colours, "colour-to-grey", "colour-to-grey-global"),
        ],
        [
            ("visible", visible),
            *made(visible, "equalise", "equalise-local"),
            ("rgb-nir, with a thermal image", made([visible, infrared], "rgb-nir")[0][1]),
        ],
    ]


if __name__ == "__main__":
    save(parameters(), "variational-parameters.jpg")
    save(uses(), "variational-uses.jpg")

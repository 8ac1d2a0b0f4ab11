"""Whatever a file's descriptions hold, reading gives a usable image or a `FusionError`."""

import json
import random
import re

import numpy as np
import pytest
import tifffile

import napari_fusion as nf
from napari_fusion.cli.info import describe
from napari_fusion.core.colours import channel_colours
from napari_fusion.core.image import Acquisition, Metadata, Position, picked
from napari_fusion.io.record import RECORD_TIFF_TAG, record_of
from tests.io.files import listening, noise

ROUNDS = 300
STACK = noise((2, 2, 6, 8), "uint16")
WORDS = [
    "",
    "0",
    "-1",
    "2",
    "7",
    "1e308",
    "1e-320",
    "nan",
    "-inf",
    "9" * 30,
    "1,5",
    "um",
    "\\u",
    "é",
]
VALUES = [None, True, -1, 0, 3, 10**400, 1e308, float("nan"), "", "ZZ", [], [[]], [None], {"a": 1}]

PLANES = {"PositionX": [1] * 4, "PositionZ": [0, 0, 2, 2], "PositionZUnit": ["µm"] * 4}
OME = {"PhysicalSizeX": 1, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 2, "Plane": PLANES}
OME["Channel"] = {"Name": ["a", "b"], "Color": [255, -1], "EmissionWavelength": [500, 600]}
IMAGEJ = {"unit": "um", "spacing": 2, "xorigin": 1, "cf": 1, "c0": 1, "c1": 2, "vunit": "HU"}
METASERIES = "<MetaData><PlaneInfo>{}</PlaneInfo></MetaData>".format(
    "".join(
        f'<prop id="{key}" type="float" value="3"/>'
        for key in ("spatial-calibration-x", "spatial-calibration-units", "z-position", "SiteX")
    )
)


def check(path):
    """Return whether the file was read. An image that is read must be fit for use."""
    with listening():
        try:
            image = nf.read(path)
            np.asarray(image)
        except nf.FusionError:
            return False
        assert np.isfinite(image.affine).all()
        describe(image), channel_colours(image), record_of(image)
        for axis in set(image.axes) & set("PC"):
            picked(image, axis, 0)
    return True


def spoilt(value, chance):
    if chance.random() < 0.03:
        return chance.choice(VALUES)
    if isinstance(value, dict):
        return {key: spoilt(v, chance) for key, v in value.items() if chance.random() > 0.01}
    return [spoilt(item, chance) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": {"axes": "ZCYX"} | OME},
        {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "ZCYX"} | IMAGEJ},
        {"description": METASERIES, "software": "MetaSeries", "metadata": None},
    ],
    ids=["OME", "ImageJ", "MetaSeries"],
)
def test_descriptions(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **options)
    chance, parts = random.Random(0), re.split(r'(="|=|"|\n)', tifffile.tiffcomment(path))
    values = [index + 1 for index, part in enumerate(parts) if part.startswith("=")]
    read = 0
    for _ in range(ROUNDS):
        changed = list(parts)
        for index in chance.sample(values, 2):
            changed[index] = chance.choice(WORDS)
        end = None if chance.random() < 0.9 else chance.randrange(len(parts))
        tifffile.tiffcomment(path, "".join(changed[:end]).encode())
        read += check(path)
    assert read > ROUNDS / 4


@pytest.mark.parametrize("kind", ["record", "Micro-Manager"])
def test_json(tmp_path, kind):
    place = Position(origin=(1, 2, 3), z_positions=(1, 2), cell=(0, 1), well="A01", field=0)
    known = Metadata(
        positions=(place, place),
        position_names=("a", "b"),
        channel_colours=("#ff0000",),
        acquisition=Acquisition(objective="10x", emissions=(500,)),
        value_range=(0, 9),
    )
    tag, content = RECORD_TIFF_TAG, record_of(nf.Image(STACK, "PZYX", metadata=known))
    if kind != "record":
        entry = {"Label": "A1-Site_0", "GridRow": 0, "DeviceCoordinatesUm": {"XY": [1, 2]}}
        summary = {"ChNames": ["a"], "ChColors": [-1], "InitialPositionList": [entry]}
        tag, content = 51123, {"PixelSizeUm": 0.5, "XPositionUm": 3, "Summary": summary}
    chance, path = random.Random(0), tmp_path / "a.tif"
    for _ in range(ROUNDS):
        text = json.dumps(spoilt(content, chance)).ljust(8)
        tags = [(tag, "s", 0, text, True)]
        tifffile.imwrite(path, STACK, metadata={"axes": "TZYX"}, extratags=tags)
        # Sound pixels are not refused for their metadata, unless it claims a later version.
        assert check(path) or json.loads(text)["version"] != 1

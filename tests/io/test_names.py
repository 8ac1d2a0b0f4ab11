import random
import time
from contextlib import suppress
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_fusion.core.errors import FusionError
from napari_fusion.io import patterns
from napari_fusion.io.file_grid import arrange
from napari_fusion.io.frames import as_intended
from napari_fusion.io.names import recognise
from tests.io.files import listening

SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)
VALUES = {
    "w": ("B02", "C11"),
    "p": (1, 2),
    "t": (1, 2),
    "c": (1, 2),
    "dye": ("Cy5", "DAPI", "Texas Red"),
    "z": (8, 9, 10),
}


def spelled(template, **others):
    """Return the names in the order of position, time, channel and plane, and those lengths."""
    values = {key: own for key, own in (VALUES | others).items() if f"{{{key}" in template}
    names = [
        template.format(**dict(zip(values, own, strict=True))) for own in product(*values.values())
    ]
    count = {key: len(values.get(key, "1")) for key in VALUES}
    return names, (count["w"] * count["p"], count["t"], count["c"] * count["dye"], count["z"])


def read_back(naming):
    grid = arrange(naming)
    names = [name for scene in grid.scenes for name in grid.filled(scene)]
    return names, (len(grid.spots), len(grid.times), len(grid.channels), grid.depth)


def shuffled(names):
    return random.Random(0).sample(names, len(names))


@pytest.mark.parametrize(
    "template",
    [
        "img_{t:09}_{dye}_{z:03}.tif",
        "Pos{p}/img_{t:09}_Ch {c}-x_{z:03}.tif",
        "img_channel{c:03}_position{p:03}_time{t:09}_z{z:03}.tif",
        "TimePoint_{t}/ZStep_{z}/day 1_{w}_s{p}_w{c}.TIF",
        "ZStep_{z}/x_{w}_s{p}_w{c}1E94C24B-45E4-450A-9919-257C714278F{c}.tif",
        "t{t}_{w}_s{p}_w{c}_z{z}.tif",
        "cells_w{c}Laser 4{c}8_s{p}_t{t}.TIF",
        "cells_w1{dye}_s{p}_z{z}.TIF",
        "run_{w}_T{t:04}F{p:03}L01A0{c}Z{z:02}C{c:02}.tif",
        "W0014F{p:04}T{t:04}Z{z:03}C{c}.tif",
        "r02c03f{p:02}p{z:02}-ch{c}sk{t}fk1fl1.tiff",
        "Project_Series00{p}_t{t}_z{z:02}_ch{c:02}.tif",
        "TileScan 1--Stage{p:02}--Z{z:02}--C{c:02}.tif",
        "I--L0000--S00--U00--V0{p}--J08--E00--O00--X00--Y00--T000{t}--Z{z:02}--C0{c}.ome.tif",
        "Snap-2066-Image Export-01_s{p}t{t}z{z:02}c{c}_ORG.tif",
        "embryo_b0s0c{c}x0-1388y0-1040m{p}z{z}.tif",
        "samplet{t:02}xy{p}z{z:02}c{c}.tif",
        "s_C{c:03}Z{z:03}T{t:03}.tif",
        "Image_XY01_{p:05}_Z{z:03}_CH{c}.tif",
        "Image_XY0{p}_Z{z:03}_CH{c}.tif",
        "scan_Plate_R_p{t:02}_z{z:02}_0_{w}f{p:02}d{c}.TIF",
        "A - 1(fld {p} wv {dye} - {dye} z {z}).tif",
        "{w}_02_1_{p}Z{z}_{dye}_00{t}.tif",
        "C{c}-stack{z:04}.tif",
        "ZSeries-001_Cycle{t:05}_Ch{c}_{z:06}.tif",
        "{dye}_{z}.png",
        "{dye}/IMG_{z:04}.png",
        "liver {dye} 100ms {z}.png",
        "pos{p}_{z:03}.png",
        "{w}_{z:03}.png",
        "{w}_z{z}.png",
        "Well{w}_Seq{z:04}.png",
        "cells{dye}_z{z}.png",
        "1-Pos00{p}_000/img_{t:09}_{dye}_{z:03}.tif",
        "{w}.png",
        "cell_{dye}.png",
        "cell_t{t:03}_z000.png",
        "site{p}_{dye}.png",
        "tile_x{p}_y0_z{z}.png",
    ],
)
def test_the_names_of_instruments_are_placed(template):
    names, lengths = spelled(template)
    naming = recognise(shuffled(names))
    assert (read_back(naming), naming.doubt) == ((names, lengths), "")


@pytest.mark.parametrize(
    "channels", [(405, 488, 561), ("460nm", "525nm"), "BGR", ("actin", "DAPI")]
)
def test_lines_of_light_and_stains_beside_dyes_are_channels(channels):
    names, _ = spelled("cell_{c}_{z}.tif", c=channels)
    assert read_back(recognise(shuffled(names))) == (names, (1, 1, len(channels), 3))


@pytest.mark.parametrize(
    "names",
    [
        "a_0um a_0.25um a_0.5um a_1um",
        "a_0p5um a_0p75um a_1um",
        "a_500nm a_750nm a_1um",
        "a_-2um a_-1um a_0um a_1um",
        "a_-20um a_-10um a_-5um",
        "a-5um a-10um a-20um",
        "z-2 z-1 z+0 z+1",
        "z-2.5 z-2 z-1.5 z-0.5",
        "a-4 a-2 a0 a2",
        "9.9 9.95 10.0 10.05",
        "s1.8 s1.9 s1.10 s1.11",
        "DSC_9998 DSC_9999 DSC_0001 DSC_0002",
        "P1019998 P1019999 P1010001",
        "100CANON/IMG_9998 100CANON/IMG_9999 101CANON/IMG_0001 101CANON/IMG_0002",
        "IMG_0001 IMG_0002 IMG_0900",
        "IMG_1 IMG_2 IMG_3-edited IMG_4",
        "IMG_20240101_115958 IMG_20240101_115959 IMG_20240101_120000",
        "2024-01-01-11.59.59 2024-01-01-12.00.00 2024-01-01-12.00.01",
        "a_20240101_115959_1 a_20240101_115959_2 a_20240101_120000_1",
        "step1_10.5um step2_11um step3_11.5um",
        "f1 f2 f10",
        "C0001 C0002",
        "a_400nm a_500nm a_600nm",
        "t1 t2",
        "far middle near",
        "01_A 01_B",
    ],
)
def test_plain_stacks_come_in_order_without_a_word(names):
    names = [f"{name}.jpg" for name in names.split()]
    with listening() as messages:
        naming = recognise(shuffled(names))
        assert read_back(naming) == (names, (1, 1, 1, len(names)))
    assert not naming.doubt and not messages.warnings
    assert as_intended(sorted(names)) == names


@pytest.mark.parametrize(
    ("template", "offer"),
    [
        ("{kind}_{z}.png", "{p}_{z}.png"),
        ("{kind}_z{z}_c{c}.png", "{p}_z{z}_c{c}.png"),
        ("{kind}/z{z}.png", "{p}/z{z}.png"),
        ("img_{p}_{z:03}.png", "img_{p}_{z}.png"),
        ("img{p}.00{t}.png", "img{p}.{z}.png"),
        ("a_2024010{p}_{t}.png", "a_{p}_{z}.png"),
        ("{w}_{z}.png", "{p}_{z}.png"),
        ("{kind}_{dye}_{z}.png", "{p}_{c}_{z}.png"),
        ("{kind}_{p}_{z}.png", "{p}_{p}_{z}.png"),
    ],
)
def test_two_unknown_ways_stop_with_a_pattern_that_works(template, offer):
    names, _ = spelled(template, kind=("ant", "bee"))
    with pytest.raises(FusionError) as error:
        recognise(names)
    assert f"--pattern {offer!r}" in str(error.value)
    assert sorted(read_back(patterns.match(offer, names))[0]) == sorted(names)


@pytest.mark.parametrize("template", ["A{z:02}.png", "img_s{z}.png"])
def test_what_may_be_wells_or_sites_is_stacked_with_a_doubt(template):
    assert "--pattern" in recognise(spelled(template)[0]).doubt


def test_a_counter_that_runs_on_joins_nothing():
    with pytest.raises(FusionError, match="pattern"):
        recognise(["ant_1.png", "ant_2.png", "bee_3.png", "bee_4.png"])
    assert "pattern" in recognise(["7_1.png", "7_2.png", "8_3.png", "8_4.png"]).doubt
    names = ["DAPI_1.png", "DAPI_3.png", "GFP_2.png", "GFP_4.png"]
    assert read_back(recognise(names)) == (names, (1, 1, 2, 2))


@SEEDED
@given(
    st.permutations(["t", "z", "c", "p"]),
    st.sampled_from(["_", "-", " ", "", "--"]),
    st.integers(0, 4),
    st.sampled_from(["scan_", "20240101_", "mouse 12 (40x) ", "Käfer-3.5_"]),
)
def test_generated_names_are_put_back_in_their_places(order, gap, width, prefix):
    pattern = prefix + gap.join(f"{axis}{{{axis}:0{width}d}}" for axis in order) + ".tif"
    expected = spelled(pattern)
    assert read_back(patterns.match(pattern, shuffled(expected[0]))) == expected
    assert read_back(recognise(shuffled(expected[0]))) == expected


@SEEDED
@given(st.sets(st.integers(-4000, 4000), min_size=2, max_size=9), st.sampled_from(["um", " mm"]))
def test_any_heights_are_read_back(hundredths, unit):
    heights = {f"rock_{value / 100:g}{unit}.tif": value / 100 for value in hundredths}
    naming = recognise(list(heights))
    assert {name: own["Z"] for name, own in naming.places.items()} == heights
    assert naming.z_unit == {"um": "µm", " mm": "mm"}[unit]


def test_any_names_give_a_grid_or_a_clear_error_quickly():
    pieces = [*"zctswpxyrBCf01-+._/{}*(٣²İ \n", "07", "9999", "1.5", "um", "nm", "DAPI", "Cy5"]
    pieces += ["ZStep_1/", "_w1", "_B02", "Grid@", "20240101", "9" * 40, "r00c00f1p1-ch1"]
    choose = random.Random(0)

    def changed(model):
        return "".join(choose.choice(pieces) if choose.random() < 0.2 else own for own in model)

    for _ in range(1500):
        model = choose.choices(pieces, k=choose.randint(1, 9))
        names = sorted({f"{changed(model)}.tif" for _ in range(choose.randint(1, 6))})
        with listening(), suppress(FusionError):
            naming = recognise(names)
            assert set(read_back(naming)[0]) - {None} == set(naming.places)


@pytest.mark.parametrize("piece", ["1", "_1", "a", "/", "_B02", "A - 1(", "DAPI ", "a1"])
def test_long_names_do_not_take_for_ever(piece):
    start = time.process_time()
    with suppress(FusionError):
        recognise([f"{piece * 2000}{n}.tif" for n in range(3)])
    assert time.process_time() - start < 5

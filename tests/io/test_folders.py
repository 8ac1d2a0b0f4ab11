"""Folders as people and instruments leave them, however they are given."""

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_fusion as nf
from tests.io.files import assert_reads, listening, noise, refused, save_frame


def save(folder, names, shape=(8, 10), **options):
    frames = noise((len(names), *shape))
    for name, frame in zip(names, frames, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        save_frame(folder / name, frame, **options)
    return frames


def read(source, **options):
    with listening() as messages:
        return nf.read(source, **options), " ".join(messages.notes), " ".join(messages.warnings)


def metaseries(path, values, z, size=0.5, x=100.0, light="DAPI", more=""):
    stated = {
        "spatial-calibration-state": ("bool", "on"),
        "spatial-calibration-x": ("float", size),
        "spatial-calibration-y": ("float", size),
        "spatial-calibration-units": ("string", "um"),
        "stage-position-x": ("float", x),
        "stage-position-y": ("float", 50),
        "z-position": ("float", z),
        "_IllumSetting_": ("string", light),
    }
    props = "".join(f'<prop id="{k}" type="{t}" value="{v}"/>' for k, (t, v) in stated.items())
    text = f"<MetaData><PlaneInfo>{props}{more}</PlaneInfo></MetaData>"
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, values, description=text, software="MetaSeries", metadata=None)


@pytest.mark.parametrize(
    "extra",
    [
        "IMG_1.jpg",
        "IMG_1_thumb.tif",
        "2020-08-07-15.12.44 ZS PMax.tif",
        "2021-07-18 11-55-25 (B,Radius8,Smoothing4).tif",
        "MAX_IMG.tif",
        "IMG_2_Overlay.tif",
    ],
)
def test_by_products_are_left_out_with_a_note(tmp_path, extra):
    frames = save(tmp_path, [f"IMG_{n}.tif" for n in (1, 2, 3)])
    save(tmp_path, [extra], (4, 5))
    for source in (tmp_path, sorted(tmp_path.iterdir()), tmp_path / "*.*"):
        image, notes, warnings = read(source)
        assert_reads(image, frames, "ZYX")
        assert extra in notes and not warnings


def test_a_specimen_may_be_called_like_a_by_product(tmp_path):
    frames = save(tmp_path, [f"thumb_composite_c1-{n}.png" for n in range(1, 13)])
    assert_reads(nf.read(tmp_path), frames, "ZYX")


def test_zens_overlay_is_no_channel(tmp_path):
    frames = save(tmp_path, [f"a_z{z}c{c}_ORG.tif" for c in (1, 2) for z in (1, 2)])
    save(tmp_path, ["a_z1c1-2.tif", "a_z2c1-2.tif"], (8, 10, 3))
    assert_reads(nf.read(tmp_path), frames.reshape(2, 2, 8, 10), "CZYX")


def test_a_stray_is_left_out_of_a_folder_but_not_of_a_list(tmp_path):
    frames = save(tmp_path, ["a1.png", "a2.png", "a3.png", "scale bar.png"])
    image, _, warnings = read(tmp_path)
    assert_reads(image, frames[:3])
    assert "scale bar.png" in warnings
    image, _, warnings = read(sorted(tmp_path.iterdir()))
    assert_reads(image, frames)
    assert "scale bar.png" in warnings


def test_heights_in_names_calibrate_z(tmp_path):
    names = [f"rock_{z}um.png" for z in (-1.5, -1, -0.5, 0, 1)]
    frames = save(tmp_path, names)
    for source in (tmp_path, sorted(tmp_path.iterdir()), tmp_path / "rock_{z}um.png"):
        image, _, warnings = read(source)
        assert_reads(image, frames)
        assert (image.spacing[0], image.units[0], warnings) == (0.5, "µm", "")
        assert image.metadata.z_positions == (-1.5, -1, -0.5, 0, 1)
    backwards = nf.read([tmp_path / name for name in reversed(names)])
    assert backwards.metadata.z_positions == (1, 0, -0.5, -1, -1.5)


@pytest.mark.parametrize("shape", [(8, 10, 3), (8, 10), (8, 8)])
@pytest.mark.parametrize(("usual", "odd"), [(1, 3), (1, 6), (6, 8), (8, 1), (1, 5)])
def test_one_frames_orientation_tag_is_not_followed(tmp_path, shape, usual, odd):
    values = noise(shape)
    for index, tag in enumerate((usual, odd, usual)):
        tags = PIL.Image.Exif()
        tags[274] = tag
        save_frame(tmp_path / f"{index}.png", values, exif=tags)
    image, notes, _ = read(tmp_path)
    assert_reads(image, np.stack([nf.read(tmp_path / "0.png")] * 3))
    assert "orientation tag of 1.png" in notes


def test_a_frame_in_another_profile_is_converted(tmp_path):
    srgb, adobe = map(imagecodecs.cms_profile, ("srgb", "adobergb"))
    values = noise((8, 10, 3)) // 2 + 64
    wide = imagecodecs.cms_transform(values, srgb, adobe, colorspace="rgb", outcolorspace="rgb")
    assert np.abs(wide - values.astype(int)).max() > 15
    for name, own, profile in (("0", values, srgb), ("1", wide, adobe), ("2", values, srgb)):
        save_frame(tmp_path / f"{name}.png", own, icc_profile=profile)
    image, notes, _ = read(tmp_path)
    assert_allclose(np.asarray(image)[1], values, atol=3)
    assert "1.png" in notes and image.metadata.icc_profile == srgb
    save_frame(tmp_path / "1.png", wide, icc_profile=bytes(200))
    assert "cannot be converted" in read(tmp_path)[2]


def test_the_frames_calibration_reaches_the_stack(tmp_path):
    for z, plane in enumerate(noise((4, 8, 10))):
        metaseries(tmp_path / f"z{z}.tif", plane, 900 + 2.5 * z)
    image, _, warnings = read(tmp_path)
    assert (image.spacing, image.units, warnings) == ((2.5, 0.5, 0.5), ("µm",) * 3, "")
    assert image.metadata.z_positions == (900, 902.5, 905, 907.5)
    metaseries(tmp_path / "z2.tif", plane, 905, size=0.25)
    image, _, warnings = read(tmp_path)
    assert image.spacing == (2.5, 0.5, 0.5) and "z2.tif states a spacing of 0.25" in warnings


def test_stated_steps_count_and_may_be_contradicted(tmp_path):
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "um", "spacing": 2.5}}
    save(tmp_path / "plain", ["1.tif", "2.tif"], **options)
    assert nf.read(tmp_path / "plain").spacing == (2.5, 0.25, 0.25)
    save(tmp_path / "named", ["0.01mm.tif", "0.02mm.tif"], **options)
    image, _, warnings = read(tmp_path / "named")
    assert image.spacing == (10, 0.25, 0.25) and "z-step of 2.5 µm" in warnings


def test_a_channel_with_one_plane_is_there_at_every_height(tmp_path):
    frames = save(tmp_path, ["BF_z2.png", "DAPI_z1.png", "DAPI_z2.png", "DAPI_z3.png"])
    image, notes, _ = read(tmp_path)
    assert_reads(image, frames[[[0, 0, 0], [1, 2, 3]],], "CZYX")
    assert "BF" in notes


def test_a_flat_channel_beside_files_of_stacks(tmp_path):
    deep, flat = save(tmp_path, ["a_w1GFP.tif"], (5, 8, 10)), save(tmp_path, ["a_w2DIC.tif"])
    assert_reads(read(tmp_path)[0], np.stack([deep[0], flat[[0] * 5]]), "CZYX")


def test_positions_in_subfolders_may_differ_in_depth(tmp_path):
    frames = save(tmp_path, [f"Pos{p}/z{z}.png" for p, n in ((0, 3), (1, 2)) for z in range(n)])
    image, _, warnings = read(tmp_path)
    assert_reads(image, frames[[[0, 1, 2], [3, 4, 4]],], "PZYX")
    assert [p.planes for p in image.metadata.positions] == [None, 2] and "fewer" in warnings


def test_a_pattern_reaches_into_subfolders(tmp_path):
    frames = save(tmp_path, [f"{kind}/z{z}.png" for kind in ("ant", "bee") for z in (0, 1)])
    with refused("--pattern '{p}/z{z}.png'"):
        nf.read(sorted(tmp_path.glob("*/*")))
    assert_reads(nf.read(tmp_path, pattern="{p}/z{z}.png"), frames.reshape(2, 2, 8, 10), "PZYX")


def test_an_imagexpress_plate(tmp_path):
    fields, values = ("B06_s1", "B06_s2", "D11_s1"), noise((3, 3, 3, 8, 10))
    projected = '<custom-prop id="Z Projection Method" type="string" value="Maximum"/>'
    for p, field in enumerate(fields):
        home, x = tmp_path / "TimePoint_1", 100.0 * (p + 1)
        for z in range(3):
            path = home / f"ZStep_{z + 1}" / f"a_{field}_w1.TIF"
            metaseries(path, values[p, 0, z], 10 * p + 2 * z, x=x)
        metaseries(home / "ZStep_1" / f"a_{field}_w2.TIF", values[p, 1, 0], 3, x=x, light="TL")
        metaseries(home / f"a_{field}_w1.TIF", values[p, 2, 0], 3, x=x, more=projected)
        metaseries(home / "ZStep_0" / f"a_{field}_w1.TIF", values[p, 2, 0], 3, more=projected)
    image, notes, warnings = read(tmp_path)
    assert_reads(image, np.stack([values[:, 0], values[:, 1, [0, 0, 0]]], axis=1), "PCZYX")
    assert image.metadata.position_names == ("B06 field 1", "B06 field 2", "D11 field 1")
    assert (image.channel_names, image.spacing) == (("DAPI", "TL"), (2, 0.5, 0.5))
    last = image.metadata.positions[2]
    assert (last.well, last.field, last.z_positions) == ("D11", 0, (20, 22, 24))
    assert last.origin[2] - image.metadata.positions[0].origin[2] == 200
    assert "projections" in notes and not warnings

    (home / "ZStep_3" / "a_B06_s2_w1.TIF").unlink()
    (home / "ZStep_2" / "a_D11_s1_w1.TIF").unlink()
    image, _, warnings = read(tmp_path)
    assert_array_equal(np.asarray(image)[2, 0], values[2, 0, [0, 0, 2]])
    assert "well D11, p 1, c 1, z 2" in warnings and "B06 field 2" in warnings


def test_a_yokogawa_plate(tmp_path):
    places = [(f, z) for f in (1, 2) for z in (1, 2)]
    names = [f"run_C03_T0001F00{f}L01A01Z0{z}C01.tif" for f, z in places]
    frames = save(tmp_path, names)
    save(tmp_path, ["DC_DCAM#1_CAM3.tif"])
    records = "".join(
        f'<b:MeasurementRecord b:X="{5 * f}" b:Y="{4 * f}" b:Z="{3 * z}" b:Ch="1">{name}'
        "</b:MeasurementRecord>"
        for name, (f, z) in zip(names, places, strict=True)
    )
    sizes = 'b:HorizontalPixelDimension="0.5" b:VerticalPixelDimension="0.5"'
    for name, text in {
        "MeasurementData.mlf": f'<b:MeasurementData xmlns:b="b">{records}</b:MeasurementData>',
        "MeasurementDetail.mrf": '<b:MeasurementDetail xmlns:b="b" b:MeasurementSettingFileName='
        f'"a.mes"><b:MeasurementChannel b:Ch="1" {sizes}/></b:MeasurementDetail>',
        "a.mes": '<b:Channel xmlns:b="b" b:Ch="1" b:Target="Nuclei" b:Color="#FF002FFF"/>',
    }.items():
        (tmp_path / name).write_text(text)
    image = nf.read(tmp_path)
    assert_reads(image, frames.reshape(2, 2, 8, 10), "PZYX")
    assert (image.spacing, image.channel_names) == ((3, 0.5, 0.5), ("Nuclei",))
    assert_allclose(np.diff([p.origin for p in image.metadata.positions], axis=0), [[0, -4, 5]])
    (tmp_path / "MeasurementData.mlf").write_text("<cut")
    assert "without its calibration" in read(tmp_path)[2]


def test_a_harmony_plate(tmp_path):
    places = [(r, t, c, z) for r in (2, 5) for t in (1, 2) for c in (1, 2) for z in (1, 2)]
    names = [f"r0{r}c06f01p0{z}-ch{c}sk{t}fk1fl1.tiff" for r, t, c, z in places]
    frames = save(tmp_path / "Images", names)
    maps = "".join(
        f'<Entry ChannelID="{c}"><ChannelName>{name}</ChannelName><ImageResolutionX Unit="m">6E-07'
        "</ImageResolutionX><ImageResolutionY>6E-07</ImageResolutionY></Entry>"
        for c, name in ((1, "HOECHST 33342"), (2, "Alexa 488"))
    )
    images = "".join(
        f"<Image><URL>{name}</URL><ChannelID>{c}</ChannelID><PositionX>0</PositionX><PositionY>0"
        f"</PositionY><PositionZ>{z * 2e-6}</PositionZ><AbsTime>2024-01-01T10:0{t}:00+01:00"
        "</AbsTime></Image>"
        for name, (_, t, c, z) in zip(names, places, strict=True)
    )
    text = f'<Data xmlns="h"><Maps><Map>{maps}</Map></Maps><Images>{images}</Images></Data>'
    (tmp_path / "Images" / "Index.xml").write_text(text)
    (tmp_path / "Assaylayout").mkdir()
    image = nf.read(tmp_path)
    assert_reads(image, frames.reshape(2, 2, 2, 2, 8, 10), "PTCZYX")
    assert (image.metadata.position_names, image.metadata.time_step) == (("B06", "E06"), 60)
    assert (image.spacing, image.channel_names) == ((2, 0.6, 0.6), ("HOECHST 33342", "Alexa 488"))


@pytest.mark.parametrize(
    "template",
    [
        "a[Grid@{x} {y}].png",
        "a_row{y}_col{x}.png",
        "a_r{y}_c{x}.png",
        "x{x}y{y}.png",
        "tile_{y}_{x}.png",
    ],
)
def test_rows_and_columns_in_names_are_fields(tmp_path, template):
    cells = [(y, x) for y in (0, 1) for x in (0, 1, 2)][:-1]
    frames = save(tmp_path, [template.format(y=y + 1, x=x + 1) for y, x in cells])
    image = nf.read(tmp_path)
    assert_reads(image, frames, "PYX")
    assert [position.cell for position in image.metadata.positions] == cells


def test_fijis_list_places_the_fields(tmp_path):
    frames = save(tmp_path, ["1.png", "2.png", "stitched.png"])
    for name, x in (("TileConfiguration.txt", 9), ("TileConfiguration.registered.txt", 8.5)):
        (tmp_path / name).write_text(f"# x\ndim = 2\n\n2.png; ; ({x}, -1.0)\n1.png; ; (0.0, 0.0)\n")
    for source, x in ((tmp_path, 9), (sorted(tmp_path.glob("*.png")), 9), (tmp_path / name, 8.5)):
        image = nf.read(source)
        assert_reads(image, frames[:2], "PYX")
        assert [p.origin for p in image.metadata.positions] == [(None, 0, 0), (None, -1, x)]
    (tmp_path / "TileConfiguration.txt").unlink()
    image = nf.read(tmp_path)
    assert (image.axes, image.metadata.positions) == ("PYX", ())
    (tmp_path / name).write_text("dim = 2\n1.png; ; (0, east)")
    with refused("Line 2 of"):
        nf.read(tmp_path)


def test_a_glob_of_channels_is_fused_only_on_purpose(tmp_path):
    frames = save(tmp_path, [f"{dye}_{z}.png" for dye in ("DAPI", "GFP") for z in (1, 2)], (16, 20))
    paths = sorted(tmp_path.iterdir())
    assert_array_equal(nf.fuse(paths, "max").image, frames.reshape(2, 2, 16, 20).max(axis=1))
    assert_array_equal(nf.fuse(paths[::2], "max").image, frames[::2].max(axis=0))
    with refused("no Z axis"):
        nf.fuse(paths[::2])


def test_a_glob_leaves_out_an_earlier_result_and_keeps_heights(tmp_path):
    save(tmp_path, [f"a_{z}um.png" for z in (-2, 0, 2)], (16, 20))
    nf.write(nf.fuse(tmp_path, "max").image, tmp_path / "fused.png")
    with listening() as messages:
        heights = nf.fuse(sorted(tmp_path.iterdir()), "focus").heights()
    assert_array_equal(heights, nf.fuse(tmp_path, "focus").heights())
    assert heights.metadata.value_unit == "µm" and "fused.png" in messages.notes[0]


def test_a_glob_of_two_specimens_stops(tmp_path):
    save(tmp_path, [f"{kind}_{z}.png" for kind in ("ant", "bee") for z in (1, 2)])
    with refused("--pattern"):
        nf.fuse(sorted(tmp_path.iterdir()))


@pytest.mark.parametrize("names", ["ct mr", "t1 t2", "view1 view2"])
def test_listed_volumes_are_still_fused_with_each_other(tmp_path, names):
    volumes = save(tmp_path, [f"{name}.tif" for name in names.split()], (5, 16, 20))
    paths = sorted(tmp_path.iterdir())
    with listening():
        assert nf.fuse(paths).image.sizes == {"Z": 5, "Y": 16, "X": 20}
    assert_reads(nf.read(paths[::-1]), volumes[::-1], "PZYX")


def test_listed_stacks_of_wells_stay_apart(tmp_path):
    save(tmp_path, ["A01.tif", "B01.tif"], (5, 16, 20))
    image = nf.fuse(sorted(tmp_path.iterdir()), "focus").image
    assert (image.axes, image.metadata.position_names) == ("PYX", ("A01", "B01"))


def test_a_folder_without_frames_says_what_it_holds(tmp_path):
    for name in ("ants", "bees"):
        (tmp_path / name).mkdir()
    with refused("holds no images.*use batch"):
        nf.read(tmp_path)
    (tmp_path / "ct.nii.gz").touch()
    with refused(r"whole images \(ct.nii.gz\)"):
        nf.read(tmp_path)

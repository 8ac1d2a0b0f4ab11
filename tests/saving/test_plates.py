import json

import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client, LocalCluster
from ome_zarr_models.v05.hcs import HCS
from PIL import Image as Picture

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.core.image import Position, derived
from napari_fusion.core.pixels import View
from tests.io.files import assert_reads, noise, refused
from tests.io.plates import write_plate
from tests.saving.scenes import ONE_THREAD, names

VALUES = noise((3, 2, 260, 300), "uint16")
PLACES = (("B06", 0), ("D02", 0), ("B06", 2))  # A well's fields need not follow each other.

pytestmark = pytest.mark.filterwarnings("error::napari_fusion.FusionWarning")


def plate(values=VALUES, axes="PCYX", places=PLACES):
    image = nf.Image(values, axes, affine=np.diag([0.5, 0.5, 1]), units="µm")
    positions = tuple(
        Position(origin=(None, 0.0, 100.0 * n), well=well, field=field)
        for n, (well, field) in enumerate(places)
    )
    return derived(image, positions=positions, position_names=tuple(f"{w}-{f}" for w, f in places))


class Failing(View):
    def __init__(self, source, after=None):
        super().__init__(source, chunks=(1, 1, 260, 300))
        self.after, self.count = after, 0

    def read(self, box):
        if self.count == self.after:
            raise KeyboardInterrupt
        self.count += 1
        return self.source.read(box)


def valid_plate(path):
    return HCS.from_zarr(zarr.open_group(path, mode="r")).ome_attributes.plate


def test_a_plate_is_a_valid_plate_and_reads_back_in_its_order(tmp_path):
    nf.write(image := plate(), path := tmp_path / "plate.ome.zarr")
    header = valid_plate(path)
    wells = [(well.path, well.rowIndex, well.columnIndex) for well in header.wells]
    assert wells == [("B/06", 1, 5), ("D/02", 3, 1)]
    assert (len(header.rows), len(header.columns), header.field_count) == (4, 6, 2)
    np.testing.assert_array_equal(zarr.open_array(path / "B/06/2/0")[:], VALUES[2])
    assert_reads(again := nf.read(path), VALUES, "PCYX")
    assert again.metadata.positions == image.metadata.positions
    assert nf.read(path / "B/06/2").affine[1, -1] == 200


def test_all_wells_are_displayed_alike(tmp_path):
    nf.write(plate(VALUES // np.uint16([1, 9, 99]).reshape(3, 1, 1, 1)), tmp_path / "a.zarr")
    shown = [zarr.open_group(tmp_path / "a.zarr" / path).attrs for path in ("B/06/0", "D/02/0")]
    assert shown[0]["ome"]["omero"] == shown[1]["ome"]["omero"]


@pytest.mark.parametrize("groups", [("B/6/000001", "C/2/000001"), ("0/0/a", "Drug/1/a")])
def test_every_product_keeps_the_paths_and_sizes_of_a_zarr_plate(tmp_path, groups):
    stacks = noise((1, 2, 3, 40, 150), "uint16"), noise((1, 2, 3, 30, 70), "uint16", seed=1)
    source = write_plate(tmp_path / "in.zarr", dict(zip(groups, stacks, strict=True)))
    fusion = nf.fuse(source)
    for kind in ("image", "depth", "weights"):
        image = getattr(fusion, kind)
        nf.write(image, path := tmp_path / f"{kind}.zarr")
        nf.write(image, path, overwrite=True)
        assert [well.path for well in valid_plate(path).wells] == [
            g.rpartition("/")[0] for g in groups
        ]
        small = np.asarray(image).take(1, image.axes.index("P"))[..., :30, :70]
        assert_reads(nf.read(path / groups[1]), small)
        assert nf.read(path).shape == image.shape
        assert nf.read(path / groups[1]).metadata.recipe == image.metadata.recipe
    nf.write(fusion.image, tmp_path / "a.tif")
    assert [nf.read(file).shape for file in sorted(tmp_path.glob("*.tif"))] == [
        (2, 40, 150),
        (2, 30, 70),
    ]


def test_overwriting_spares_what_others_added_to_a_plate(tmp_path):
    nf.write(plate(), path := tmp_path / "plate.zarr")
    (path / "B/06/0/labels").mkdir()
    with refused("holds B/06/0/labels"):
        nf.write(plate(), path, overwrite=True)


@pytest.mark.parametrize("suffix", [".ome.tif", ".TIF"])
def test_other_formats_get_a_file_for_each_well(tmp_path, suffix):
    nf.write(plate(), tmp_path / f"plate{suffix}")
    assert names(tmp_path) == [f"plate_B06{suffix}", f"plate_D02{suffix}"]
    both, one = (nf.read(tmp_path / name) for name in names(tmp_path))
    assert_reads(both, VALUES[::2], "PCYX")
    assert [position.origin[2] for position in both.metadata.positions] == [0, 200]
    assert_reads(one, VALUES[1], "CYX")
    assert (one.affine[1, -1], one.spacing) == (100, (0.5, 0.5))


def test_pictures_hold_a_field_each_on_one_scale(tmp_path):
    values = np.float32([10, 20, 40]).reshape(3, 1, 1) * np.ones((8, 8), "f")
    with pytest.warns(nf.FusionWarning, match="0 to 40 is scaled") as said:
        nf.write(plate(values, "PYX"), tmp_path / "a.png")
    assert len(said) == 1
    greys = {name: np.asarray(Picture.open(tmp_path / name)).max() for name in names(tmp_path)}
    assert greys == {"a_B06_f1.png": 16384, "a_D02_f1.png": 32768, "a_B06_f3.png": 65535}
    with refused("can hold one grey or colour plane"):
        nf.write(plate(), tmp_path / "b.png")


def test_one_well_or_a_file_of_positions_stays_one_file(tmp_path):
    nf.write(plate(places=[("B06", n) for n in range(3)]), tmp_path / "a.ome.tif")
    nf.write(derived(plate(), in_one_file=True), tmp_path / "b.ome.tif")
    nf.write(nf.read(tmp_path / "b.ome.tif"), tmp_path / "c.ome.tif")
    assert names(tmp_path) == ["a.ome.tif", "b.ome.tif", "c.ome.tif"]


def test_no_well_is_written_if_one_is_in_the_way_or_is_an_input(tmp_path):
    tifffile.imwrite(taken := tmp_path / "a_D02.tif", VALUES[0, 0])
    with refused("a_D02.tif exists"):
        nf.write(plate(), tmp_path / "a.tif")
    with refused("a_D02.tif is an input"):
        nf.write(derived(plate(), paths=(str(taken),)), tmp_path / "a.tif", overwrite=True)
    assert names(tmp_path) == [taken.name]
    nf.write(plate(), tmp_path / "a.tif", overwrite=True)
    assert_reads(nf.read(taken), VALUES[1])


@pytest.mark.parametrize(("name", "well"), [("a.zarr", "a.zarr/D/02/0"), ("a.tif", "a_D02.tif")])
def test_a_plate_is_resumed(tmp_path, name, well):
    image = plate(values := np.tile(VALUES, (1, 3, 1, 1)))
    options = {"resume": True, "resources": ONE_THREAD}
    with pytest.raises(KeyboardInterrupt):
        nf.write(derived(image, Failing(image.pixels, after=15)), tmp_path / name, **options)
    assert names(tmp_path) == [f"{name}.partial"]
    nf.write(derived(image, counted := Failing(image.pixels)), tmp_path / name, **options)
    assert counted.count == 3 + 3  # Those that were left, and those that are checked.
    assert_reads(nf.read(tmp_path / well), values[1])


def test_a_plate_is_written_by_a_cluster_and_to_a_url(tmp_path):
    values = noise((9, 20, 600))
    image = plate(values, "PYX", [(f"A0{n + 1}", 0) for n in range(9)])
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        for name in ("a.zarr", "a.ome.tif"):
            nf.write(image, tmp_path / name, resources=nf.Resources(scheduler=client))
    assert len(valid_plate(tmp_path / "a.zarr").wells) == 9
    assert zarr.open_array(tmp_path / "a.zarr/A/09/0/1").shape == (10, 300)
    assert_reads(nf.read(tmp_path / "a.zarr"), values)
    assert_reads(nf.read(tmp_path / "a_A09.ome.tif"), values[8])
    for name in ("a.zarr", "a.tif"):
        nf.write(image, f"memory://{tmp_path.name}/{name}")
    np.testing.assert_array_equal(nf.read(f"memory://{tmp_path.name}/a.zarr"), values)
    np.testing.assert_array_equal(nf.read(f"memory://{tmp_path.name}/a_A09.tif"), values[8])


def test_an_imagexpress_export_becomes_a_plate(real_data, tmp_path):
    source, path = real_data / "plates/imagexpress", tmp_path / "plate.ome.zarr"
    command = ["fuse", str(source), "-o", str(path), "--depth", str(tmp_path / "depth.tif")]
    assert main(command) == 0
    assert [well.path for well in valid_plate(path).wells] == ["E/07", "E/08"]
    assert nf.read(tmp_path / "depth_E07.tif").shape == (2, 4, 512, 512)
    (flat,) = source.rglob("ZStep_1/*E07_s2_w4[!_]*.tif")
    np.testing.assert_array_equal(zarr.open_array(path / "E/07/1/0")[3], tifffile.imread(flat))
    recipes = [nf.read(path / field).metadata.recipe for field in ("E/07/0", "E/08/0")]
    assert json.loads(recipes[0]) == json.loads(recipes[1])

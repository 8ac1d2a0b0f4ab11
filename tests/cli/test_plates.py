from tests.io.files import noise
from tests.io.plates import write_plate


def test_the_files_of_the_wells_are_named_and_guarded_before_the_work(run, refused, tmp_path):
    stacks = noise((2, 1, 1, 3, 20, 30))
    write_plate(tmp_path / "in.zarr", dict(zip(("A/1/0", "B/2/0"), stacks, strict=True)))
    assert "out_A01.tif, out_B02.tif" in run("fuse in.zarr -o out.tif")[1]
    assert "out_A01.tif exists" in refused("fuse in.zarr -o out.tif --dry-run")

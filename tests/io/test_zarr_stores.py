import shutil

import ngff_zarr
import numpy as np
import pytest
import zarr

import napari_fusion as nf
from napari_fusion import io
from tests.io.files import assert_reads, noise, refused


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stäck.zarr"


def write_image(group, values, axes="zyx", **more):
    group.create_array("0", data=values)
    group.attrs["multiscales"] = [{"axes": list(axes), "datasets": [{"path": "0"}], **more}]


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F", "compressors": None},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {},
        {"compressors": None, "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"compressors": zarr.codecs.BloscCodec()},
        {"compressors": zarr.codecs.GzipCodec()},
        {"compressors": zarr.codecs.ZstdCodec(checksum=True), "fill_value": 7},
        {"shards": (2, 16, 32)},
    ],
)
def test_arrays_read_by_window(path, options):
    stack = noise((5, 21, 40), "uint16")
    stack[:2, :8] = options.get("fill_value", 0)  # Such chunks are not stored.
    zarr.create_array(path, data=stack, chunks=(2, 8, 16), **options)
    image = nf.read(path)
    assert_reads(image, stack, "ZYX")
    assert image.pixels.chunks == (2, 8, 16)


def test_axes_come_from_names_or_from_the_user(path):
    stack = noise((2, 5, 8, 10))
    zarr.create_array(path, data=stack)
    with refused("stäck.zarr.*ambiguous.*--axes"):
        nf.read(path)
    assert_reads(nf.read(path, axes="TZYX"), stack, "TZYX")
    zarr.create_array(path, data=stack, dimension_names=list("czyx"), overwrite=True)
    assert_reads(nf.read(path), stack, "CZYX")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_another_librarys_ome_zarr(path, version):
    stack = noise((1, 2, 3, 32, 48), "uint16")
    source = ngff_zarr.to_ngff_image(
        stack,
        dims=list("tczyx"),
        scale={"z": 2.0, "y": 0.5, "x": 0.25},
        translation={"z": 1.0, "y": -3.0, "x": 4.0},
        axes_units=dict.fromkeys("zyx", "nanometer"),
    )
    ngff_zarr.to_ngff_zarr(path, ngff_zarr.to_multiscales(source, []), version=version)
    image = nf.read(path)
    assert_reads(image, stack[0], "CZYX")
    np.testing.assert_array_equal(
        image.affine[:3], [[2, 0, 0, 1], [0, 0.5, 0, -3], [0, 0, 0.25, 4]]
    )
    assert image.units == ("nm",) * 3


def test_the_images_own_transformation_follows_the_levels(path):
    level = [{"type": "scale", "scale": [2, 2]}, {"type": "translation", "translation": [1, 0]}]
    write_image(
        zarr.open_group(path, zarr_format=2),
        noise((8, 10)),
        "yx",
        datasets=[{"path": "0", "coordinateTransformations": level}],
        coordinateTransformations=[{"type": "scale", "scale": [3, 5]}],
    )
    np.testing.assert_array_equal(nf.read(path).affine[:2], [[6, 0, 3], [0, 10, 0]])


def test_a_plates_fields_are_positions(path):
    stacks, plate = noise((2, 3, 8, 10)), zarr.open_group(path, zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/3"}]}
    for name, stack in zip(("A/1", "B/3"), stacks, strict=True):
        well = plate.create_group(name, attributes={"well": {"images": [{"path": "0"}]}})
        write_image(well.create_group("0"), stack)
    assert_reads(nf.read(path), stacks, "PZYX")
    assert io.list_series(path) == ["A/1/0", "B/3/0"]
    assert_reads(nf.read(path / "B/3/0"), stacks[1], "ZYX")


def test_newer_absurd_and_empty_stores_are_refused(path):
    group = zarr.open_group(path)
    with refused("holds no image"):
        nf.read(path)
    write_image(group, noise((2, 8, 10)), version="0.9")
    with refused("OME-Zarr 0.9, which is newer"):
        nf.read(path)
    zarr.create_array(path, shape=(10, 10**9, 10**9), chunks=(1, 9, 9), dtype="u1", overwrite=True)
    with refused("impossible size"):
        nf.read(path)
    zarr.create_array(path, shape=(9, 9), chunks=(10**6, 10**6), dtype="u1", overwrite=True)
    with refused("impossible size"):
        nf.read(path)


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"rubbish", lambda _: b""])
@pytest.mark.parametrize("codec", [zarr.codecs.ZstdCodec(), zarr.codecs.BloscCodec(), None])
def test_a_corrupt_chunk_is_an_error(path, codec, damage):
    zarr.create_array(path, data=noise((2, 32, 32)), chunks=(1, 16, 16), compressors=codec)
    chunk = path / "c/1/0/1"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with refused("stäck.zarr is truncated or damaged"):
        np.asarray(nf.read(path))


def test_a_vanished_store_is_not_read_as_blank(path):
    zarr.create_array(path, data=noise((2, 8, 10)))
    image = nf.read(path)
    shutil.rmtree(path)
    with refused("stäck.zarr does not exist"):
        np.asarray(image)

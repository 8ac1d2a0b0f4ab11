import struct
import zlib

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest

import napari_fusion as nf
from napari_fusion.core.pixels import block_means
from tests.io.files import assert_reads, noise, refused, save_frame

COLOUR = PIL.Image.fromarray(noise((24, 40, 3)))


@pytest.mark.parametrize(
    ("suffix", "mode", "shown"),
    [
        *[("png", mode, mode) for mode in ("L", "RGB", "RGBA")],
        *[("png", "P", "RGB"), ("png", "1", "L"), ("png", "LA", "RGBA")],
        *[("jpg", "L", "L"), ("jpg", "RGB", "RGB"), ("jpg", "CMYK", "RGB")],
        *[("bmp", "L", "L"), ("bmp", "P", "RGB"), ("bmp", "RGB", "RGB"), ("webp", "RGB", "RGB")],
    ],
)
def test_every_mode_reads_as_pillow_shows_it(tmp_path, suffix, mode, shown):
    COLOUR.convert(mode).save(path := tmp_path / f"a.{suffix}")
    with PIL.Image.open(path) as picture:
        assert_reads(nf.read(path), np.asarray(picture.convert(shown)))


@pytest.mark.parametrize(("mode", "clear"), [("P", 3), ("L", 120), ("RGB", (0, 0, 0))])
def test_a_transparent_colour_becomes_alpha(tmp_path, mode, clear):
    COLOUR.convert(mode).save(path := tmp_path / "a.png", transparency=clear)
    with PIL.Image.open(path) as picture:
        assert_reads(nf.read(path), np.asarray(picture.convert("RGBA")))


def test_a_grey_palette_is_grey(tmp_path):
    picture = COLOUR.convert("L").quantize(16)
    picture.save(path := tmp_path / "a.png")
    assert_reads(nf.read(path), np.asarray(picture.convert("L")), "YX")


@pytest.mark.parametrize("shape", [(20, 30), (20, 30, 3), (20, 30, 4)])
def test_sixteen_bits_survive(tmp_path, shape):
    (path := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values := noise(shape, "u2")))
    assert_reads(nf.read(path), values)


def test_content_decides_the_format(tmp_path):
    COLOUR.save(path := tmp_path / "a.png", "JPEG", progressive=True)
    with PIL.Image.open(path) as picture:
        assert_reads(nf.read(path), np.asarray(picture))


@pytest.mark.parametrize("suffix", ["jpg", "png"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied_once(tmp_path, suffix, orientation):
    tags = PIL.Image.Exif()
    tags.update({274: orientation, 271: "Maker"})
    COLOUR.save(path := tmp_path / f"a.{suffix}", exif=tags)
    image = nf.read(path)
    with PIL.Image.open(path) as picture:
        assert_reads(image, np.asarray(PIL.ImageOps.exif_transpose(picture)))
    tags.load(image.metadata.exif)
    assert dict(tags) == {271: "Maker"}


def test_broken_exif_and_a_phones_trailer_are_harmless(tmp_path):
    COLOUR.save(path := tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\xff\xff\xff\xff")
    expected = imagecodecs.jpeg8_decode(path.read_bytes())
    path.write_bytes(path.read_bytes() + b"motion photo" * 100)
    assert_reads(nf.read(path), expected)


@pytest.mark.parametrize("factor", [2, 3, 8, 16])
def test_jpeg_overviews_match_block_means(tmp_path, factor):
    rows, columns = np.mgrid[:131, :203]
    ramp = np.dstack([rows, columns, rows + columns // 2]).astype(np.uint8)
    image = nf.read(save_frame(tmp_path / "a.jpg", ramp, quality=98))
    small = np.asarray(image.pixels.reduced((factor, factor, 1)))
    expected = block_means(np.asarray(image), (factor, factor, 1))
    assert small.shape == expected.shape
    assert np.abs(small.astype(int) - expected).mean() < 1.5


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_picture_is_refused_when_opened(tmp_path, suffix, kept):
    COLOUR.save(path := tmp_path / f"a.{suffix}")
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * kept)])
    with refused(f"a.{suffix} is truncated"):
        nf.read(path)


def test_an_absurd_header_is_refused(tmp_path):
    COLOUR.save(path := tmp_path / "a.png")
    data = bytearray(path.read_bytes())
    struct.pack_into(">II", data, 16, 10**5, 10**5)
    struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with refused("impossible size of 100000 × 100000"):
        nf.read(path)


def test_other_files_are_refused(tmp_path):
    (path := tmp_path / "notes.txt").write_text("z-step 2 µm")
    with refused("notes.txt is not in a format"):
        nf.read(path)
    with refused("absent.tif does not exist"):
        nf.read(tmp_path / "absent.tif")


@pytest.mark.parametrize(("name", "shape"), [("a.png", (8, 10)), ("a.webp", (8, 10, 3))])
def test_the_frames_of_an_animation_are_planes(tmp_path, name, shape):
    planes = noise((5, *shape))
    first, *rest = map(PIL.Image.fromarray, planes)
    first.save(tmp_path / name, save_all=True, append_images=rest, lossless=True)
    assert_reads(nf.read(tmp_path / name), planes, "ZYXS"[: planes.ndim])


def test_an_animation_keeps_16_bits_and_leaves_out_its_poster(tmp_path):
    deep = noise((3, 8, 10, 3), "uint16")
    (tmp_path / "deep.png").write_bytes(imagecodecs.apng_encode(deep))
    assert_reads(nf.read(tmp_path / "deep.png"), deep, "ZYXS")
    poster, *rest = map(PIL.Image.fromarray, planes := noise((4, 8, 10)))
    poster.save(tmp_path / "a.png", save_all=True, append_images=rest, default_image=True)
    assert_reads(nf.read(tmp_path / "a.png"), planes[1:], "ZYX")

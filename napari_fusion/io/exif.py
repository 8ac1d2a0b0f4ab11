"""EXIF, held as in a JPEG, with only the tags that stay true of a fused picture."""

import struct
import warnings
from typing import IO, TYPE_CHECKING

from PIL import ExifTags, Image, TiffImagePlugin

from napari_fusion.io.locations import open_binary

if TYPE_CHECKING:
    import tifffile

Tag, Directory = ExifTags.Base, ExifTags.IFD

_TEXT_TAGS = (Tag.Make, Tag.Model, Tag.DateTime, Tag.Artist, Tag.Copyright)
_MAIN_TAGS = (*_TEXT_TAGS, Tag.ImageDescription, Tag.Software)
_DIRECTORIES = (Directory.Exif, Directory.GPSInfo)
# The size can change, and a maker's note holds offsets that break when it moves.
_STALE_TAGS = (Tag.ExifImageWidth, Tag.ExifImageHeight, Tag.MakerNote, Directory.Interop)
# tifffile refuses to write links to directories, so it writes these, and they are patched.
_STAND_INS = {Directory.Exif: Directory.Exif - 1, Directory.GPSInfo: Directory.GPSInfo - 1}


def parse(data: bytes | None) -> tuple[bytes | None, int]:
    """Return the EXIF to keep, and the orientation, which the reader applies to the pixels."""
    if not data:
        return None, 1
    orientation = 1
    with warnings.catch_warnings(action="ignore"):
        try:
            tags = _loaded(data)
            orientation = tags.get(Tag.Orientation, 1)
            return _kept(tags, _MAIN_TAGS), orientation
        except Exception:  # Broken EXIF is no reason to refuse a picture.
            return None, orientation


def from_tiff(location: str, page: "tifffile.TiffPage") -> bytes | None:
    with warnings.catch_warnings(action="ignore"), open_binary(location) as stream:
        try:
            tags = Image.Exif()
            tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
            tags.load_from_fp(stream, page.offset)
            return _kept(tags, _TEXT_TAGS)
        except Exception:  # As above.
            return None


def _loaded(data: bytes) -> Image.Exif:
    tags = Image.Exif()
    tags.load(data)
    return tags


def _kept(tags: Image.Exif, main: tuple[int, ...]) -> bytes | None:
    kept = Image.Exif()
    kept.update({tag: tags[tag] for tag in main if tag in tags})
    for directory in _DIRECTORIES:
        if entries := {k: v for k, v in tags.get_ifd(directory).items() if k not in _STALE_TAGS}:
            kept[directory] = entries
    return kept.tobytes() if kept else None


def tiff_tags(data: bytes | None) -> list[tuple[int, int, int, bytes | int, bool]]:
    """Return tifffile's `extratags` for EXIF; `finish_tiff` must follow."""
    tags = _loaded(data) if data else Image.Exif()
    texts = {tag: str(tags[tag]).encode("latin-1", "replace") for tag in _TEXT_TAGS if tag in tags}
    links = [_STAND_INS[directory] for directory in _DIRECTORIES if directory in tags]
    return [
        *((int(tag), 2, 0, text, True) for tag, text in texts.items()),
        *((int(link), 4, 1, 0, True) for link in links),
    ]


def finish_tiff(stream: IO[bytes], data: bytes | None) -> None:
    """Append the EXIF directories to a little-endian TIFF, and link its first page to them."""
    import tifffile

    tags = _loaded(data) if data else Image.Exif()
    for directory in (directory for directory in _DIRECTORIES if directory in tags):
        stream.seek(0)
        with tifffile.TiffFile(stream) as tiff:
            place, is_big = tiff.pages.first.tags[_STAND_INS[directory]].offset, tiff.is_bigtiff
        header = b"II+\0\x08\0\0\0" + bytes(8) if is_big else b"II*\0" + bytes(4)
        entries = TiffImagePlugin.ImageFileDirectory_v2(header, group=directory)
        entries.update(tags.get_ifd(directory))
        end = stream.seek(0, 2)
        stream.write(bytes(end % 2) + entries.tobytes(end + end % 2))
        stream.seek(place)
        kind, layout = (16, "<HHQQ") if is_big else (4, "<HHII")
        stream.write(struct.pack(layout, directory, kind, 1, end + end % 2))

"""Which reader opens a file. Its first bytes decide, since suffixes are often wrong."""

import re
from dataclasses import replace
from importlib import import_module

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.locations import (
    damaged,
    exists,
    has_query,
    has_suffix,
    is_folder,
    is_url,
    join,
    name_of,
    open_binary,
    reading,
)
from napari_fusion.io.series import Series, as_image, choose

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs", ".qptiff")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".webp")
FILE_SUFFIXES = (*TIFF_SUFFIXES, *PICTURE_SUFFIXES, ".czi", ".nd2", ".lif")
UNFINISHED_SUFFIX = ".partial"

_RAW_SUFFIXES = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw")
_ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
# The first bytes, the module that reads such files, and its further arguments.
_SIGNATURES = {
    rb"II[*+]\0|MM\0[*+]": ("tiff",),
    rb"\x89PNG": ("pictures", "Png"),
    rb"\xff\xd8\xff": ("pictures", "Jpeg"),
    rb"BM....\0\0\0\0": ("pictures", "Bmp"),
    rb"RIFF....WEBP": ("pictures", "WebP"),
    rb"ZISRAWFILE": ("czi",),
    rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  ": ("nd2",),
    rb"\x70\0\0\0....\x2a": ("lif",),
}


def is_zarr(location: str) -> bool:
    if has_suffix(location, FILE_SUFFIXES) or has_query(location):
        return False
    may_be_folder = is_url(location) or is_folder(location)
    return may_be_folder and any(exists(join(location, header)) for header in _ZARR_HEADERS)


def read_file(
    location: str, axes: str | None = None, series: int | str | None = None, is_frame: bool = False
) -> Image:
    """Open one file or store, by itself or as a frame of a stack."""
    with reading(location):
        chosen = choose(open_series(location), series, location)
        if chosen.may_be_stack and not is_frame and axes is None:
            chosen = replace(chosen, axes=chosen.axes.replace("S", "Z", 1))
        return as_image(chosen, location, axes)


def open_series(location: str) -> list[Series]:
    with reading(location):
        module, *arguments = ("zarr_stores",) if is_zarr(location) else _reader_of(location)
        try:
            reader = import_module(f"napari_fusion.io.{module}")
        except ModuleNotFoundError as error:
            package = str(error.name).partition(".")[0]
            raise FusionError(
                f"{name_of(location)} needs the package {package}; install it with "
                'pip install "napari-fusion[formats]".'
            ) from error
        return reader.open_series(location, *arguments)


def _reader_of(location: str) -> tuple[str, ...]:
    if has_suffix(location, _RAW_SUFFIXES):  # Most pass for a TIFF of their thumbnail.
        raise FusionError(
            f"{name_of(location)} is a camera's raw file; develop it to TIFF or JPEG first."
        )
    with open_binary(location) as stream:
        start = stream.read(16)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    if has_suffix(location, FILE_SUFFIXES):
        raise damaged(location, "it does not begin as an image does" if start else "it is empty")
    raise FusionError(
        f"{name_of(location)} is not in a format that can be read; export it as TIFF, OME-Zarr, "
        "PNG or JPEG."
    )

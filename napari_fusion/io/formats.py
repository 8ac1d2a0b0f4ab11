"""The one table of formats. A new format is a row here, and a module that reads or writes it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, relabelled
from napari_fusion.io import locations
from napari_fusion.io.locations import has_suffix, is_folder, is_url, name_of, reading
from napari_fusion.io.medical.dicom import finding
from napari_fusion.io.series import Series, as_image, choose

UNFINISHED_SUFFIX = ".partial"
_RAW_SUFFIXES = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw")


@dataclass(frozen=True)
class Format:
    """How a format is told, read and written. Its modules and libraries load on demand."""

    name: str
    suffixes: tuple[str, ...] = ()
    # A module of io/ with `open_series(location, *arguments)`, or for a scan with `read_scan`.
    reader: str = ""
    arguments: tuple[str, ...] = ()
    # A pattern of the first 16 bytes, which outweigh the suffix. Such files can be frames.
    signature: bytes = b""
    # For a format without a signature. With neither, the suffix decides.
    recognises: Callable[[str], bool] | None = None
    extra: str = ""  # Of this package, to install its library.
    is_local: bool = False  # No URL can be read or written.
    is_folder: bool = False  # One image can be many files.
    is_scan: bool = False  # Its reader places the image in a patient, and returns it whole.
    written: tuple[str, ...] = ()  # The suffixes that ask for its writer.
    writer: str = ""  # A module of saving/, and its `Writer`.


def is_zarr(location: str) -> bool:
    if has_suffix(location, FILE_SUFFIXES) or locations.has_query(location):
        return False
    headers = (locations.join(location, header) for header in locations.ZARR_HEADERS)
    return (is_url(location) or is_folder(location)) and any(map(locations.exists, headers))


def _is_nifti(location: str) -> bool:
    """Radiance and ENVI use .hdr and .img too; NIfTI's header starts with its length."""
    if not has_suffix(location, (".hdr", ".img")):
        return has_suffix(location, (".nii", ".nii.gz"))
    path = Path(location)
    try:
        with path.with_suffix(".hdr" if path.suffix.islower() else ".HDR").open("rb") as file:
            start = file.read(4)
    except OSError:
        return False
    return bool({int.from_bytes(start, "little"), int.from_bytes(start, "big")} & {348, 540})


# A longer written suffix goes before one that it ends in, and the first is the default.
FORMATS = (
    Format("OME-TIFF", written=(".ome.tif", ".ome.tiff"), writer="ome_tiff.OmeTiffWriter"),
    Format(
        "OME-Zarr", (".zarr",), "zarr_stores", recognises=is_zarr, is_folder=True,
        written=(".ome.zarr", ".zarr"), writer="ome_zarr.OmeZarrWriter",
    ),
    Format(
        "TIFF", (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs", ".qptiff"),
        "tiff", signature=rb"II[*+]\0|MM\0[*+]",
        written=(".tif", ".tiff"), writer="tiff.TiffWriter",
    ),
    Format(
        "PNG", (".png",), "pictures", ("Png",), signature=rb"\x89PNG",
        written=(".png",), writer="pictures.PngWriter",
    ),
    Format(
        "JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), "pictures", ("Jpeg",),
        signature=rb"\xff\xd8\xff", written=(".jpg", ".jpeg"), writer="pictures.JpegWriter",
    ),
    Format("BMP", (".bmp",), "pictures", ("Bmp",), signature=rb"BM....\0\0\0\0"),
    Format("WebP", (".webp",), "pictures", ("WebP",), signature=rb"RIFF....WEBP"),
    Format("CZI", (".czi",), "czi", signature=rb"ZISRAWFILE", extra="formats", is_local=True),
    Format("ND2", (".nd2",), "nd2", signature=rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  ", extra="formats"),
    Format("LIF", (".lif",), "lif", signature=rb"\x70\0\0\0....\x2a", extra="formats"),
    Format("Imaris", (".ims",), "vendors.imaris", extra="formats", is_local=True),
    Format(
        "DeltaVision and MRC", (".dv", ".r3d", ".mrc", ".mrcs", ".rec"), "vendors.sections",
        extra="formats", is_local=True,
    ),
    Format("FluoView", (".oib", ".oif"), "vendors.olympus", extra="formats", is_local=True),
    # The suffix decides for these two, as most begin as a TIFF of their thumbnail.
    Format("Camera raw", _RAW_SUFFIXES, "vendors.cameras", extra="formats", is_local=True),
    _BIOIO := Format(
        "bioio", (".vsi", ".oir", ".zvi", ".sldy"), "vendors.others", extra="formats",
        is_local=True,
    ),
    Format(
        "NIfTI", (".nii", ".nii.gz", ".hdr", ".img"), "medical.nifti", recognises=_is_nifti,
        is_local=True, is_scan=True, written=(".nii", ".nii.gz"), writer="nifti.NiftiWriter",
    ),
    Format(
        "NRRD", (".nrrd", ".nhdr"), "medical.itk", is_local=True, is_scan=True,
        written=(".nrrd",), writer="nrrd.NrrdWriter",
    ),
    Format("MetaImage", (".mha", ".mhd"), "medical.itk", is_local=True, is_scan=True),
    DICOM := Format(
        "DICOM", finding.SUFFIXES, "medical.dicom.reading", recognises=finding.recognises,
        is_local=True, is_folder=True, is_scan=True,
        written=(".dcm", ".dicom"), writer="dicom.DicomWriter",
    ),
)  # fmt: skip

FILE_SUFFIXES = tuple(suffix for row in FORMATS if row.signature for suffix in row.suffixes)
# Those that are told by their contents go first: DICOM files have any name.
_UNSIGNED = [row for row in FORMATS if row.reader and not row.signature]
_BY_PRECEDENCE = sorted(_UNSIGNED, key=lambda row: not row.is_folder)
READ_SUFFIXES = FILE_SUFFIXES + tuple(suffix for row in _UNSIGNED for suffix in row.suffixes)
# Of the files that can be a stack's frames: all but stores and scans.
FRAME_SUFFIXES = FILE_SUFFIXES + tuple(s for row in _UNSIGNED if row.extra for s in row.suffixes)
WRITE_SUFFIXES = tuple(suffix for row in FORMATS for suffix in row.written)


def format_to_write(location: str) -> Format:
    for row in FORMATS:
        if has_suffix(location, row.written):
            if row.is_local and is_url(location):
                raise FusionError(
                    f"{name_of(location)} can only be written to a disk; give a local path."
                )
            return row
    raise FusionError(
        f"The suffix of {name_of(location)} is not that of a format that can be written; "
        f"use one of {', '.join(WRITE_SUFFIXES)}."
    )


def recognised(location: str) -> Format | None:
    """Return the format of a store or a scan; `None` leaves a file to its signature."""
    is_directory = not is_url(location) and is_folder(location)
    if not is_directory and has_suffix(location, FILE_SUFFIXES):
        return None
    for row in _BY_PRECEDENCE:
        if (row.is_local and is_url(location)) or (is_directory and not row.is_folder):
            continue
        if row.recognises(location) if row.recognises else has_suffix(location, row.suffixes):
            return row
    return None


def check_reachable(location: str) -> None:
    """Refuse a URL whose suffix shows that it cannot be read, without asking its server."""
    for row in (row for row in _UNSIGNED if has_suffix(location, row.suffixes)):
        if row.is_local and is_url(location):
            raise locations.needs_disk(location)
        if row.is_folder and locations.has_query(location):
            raise FusionError(
                f"{name_of(location)} is a store of many files, so its URL cannot have a query; "
                "leave out the ? and what follows it."
            )


def _by_signature(location: str) -> Format:
    with locations.open_binary(location) as stream:
        start = stream.read(16)
    for row in FORMATS:
        if row.signature and re.match(row.signature, start, re.DOTALL):
            return row
    if has_suffix(location, FILE_SUFFIXES):
        cause = "it does not begin as an image does" if start else "it is empty"
        raise locations.damaged(location, cause)
    if not is_url(location) and entry_points(group="bioio.readers"):
        return _BIOIO
    raise FusionError(
        f"{name_of(location)} is not in a format that can be read; export it as TIFF, OME-Zarr, "
        "PNG or JPEG, or install a bioio reader for it."
    )


def reader_of(row: Format, location: str) -> ModuleType:
    if row.is_local and is_url(location):
        raise locations.needs_disk(location)
    try:
        return import_module(f"napari_fusion.io.{row.reader}")
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        wanted = f"napari-fusion[{row.extra}]" if row.extra else "napari-fusion"
        remedy = f'install it with pip install "{wanted}"'
        if package == "pylibCZIrw":
            remedy += ", which includes it up to Python 3.13, except on Intel Macs"
        raise FusionError(f"{name_of(location)} needs the package {package}; {remedy}.") from error


def open_series(location: str) -> list[Series]:
    with reading(location):
        row = recognised(location)
        row = _by_signature(location) if row is None or row.is_scan else row
        return reader_of(row, location).open_series(location, *row.arguments)


def read_file(location: str, axes: str | None = None, series: int | str | None = None) -> Image:
    """Open one file or store by itself."""
    with reading(location):
        chosen = choose(open_series(location), series, location)
        if chosen.may_be_stack and axes is None:
            chosen = replace(chosen, axes=chosen.axes.replace("S", "Z", 1))
        image = as_image(chosen, location, axes)
        has_wells = "P" in image.axes and any(p.well for p in image.metadata.positions)
        if has_wells and not is_zarr(location):
            return derived(image, in_one_file=True)
        return image


def read_scan(
    row: Format, files: Sequence[str], axes: str | None, series: int | str | None
) -> Image:
    """Open a volume, or one series of a folder or list of slices."""
    reader = reader_of(row, files[0])
    if row.is_folder:
        image = reader.read_scan([Path(file) for file in files], series)
    elif series in (None, 0, "0"):
        image = reader.read_scan(Path(files[0]))
    else:
        raise FusionError(f"{files[0]} holds one volume and no series {series!r}; leave it out.")
    return image if axes is None else relabelled(image, axes)

"""The text headers of NRRD and MetaImage, and the further files that belong to a volume."""

import re
from pathlib import Path

from napari_fusion.io.locations import has_suffix, is_url

_HEADER_BYTES = 2**20
_FIELD = re.compile(r"([\w -]+?) *(:=|:|=) *(.*?)\s*")
_TEXT_HEADERS = (".nrrd", ".nhdr", ".mha", ".mhd")


def header_fields(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's fields, and its length in bytes."""
    fields: dict[str, str] = {}
    length = 0
    with path.open("rb") as file:
        while length < _HEADER_BYTES and (line := file.readline(_HEADER_BYTES)):
            length += len(line)
            if found := _FIELD.fullmatch(line.decode(errors="replace")):
                # A NRRD's own keys, which end in ":=", may repeat the names of its fields.
                fields[found[1].lower() + ":=" * (found[2] == ":=")] = found[3]
            is_nrrd = "encoding" in fields
            if "elementdatafile" in fields or (is_nrrd and not line.strip()):
                break
    return fields, length


def data_name(fields: dict[str, str]) -> str | None:
    """Return the file, list or pattern of files with the voxels, unless they follow the header."""
    name = fields.get("elementdatafile") or fields.get("data file") or fields.get("datafile")
    return None if name is None or name.upper() == "LOCAL" else name


def volume_stem(path: Path) -> str:
    return Path(re.sub(r"(?i)\.gz$", "", path.name)).stem


def json_beside(path: Path) -> Path:
    """Return where dcm2niix and BIDS describe a volume."""
    usual, capital = (path.with_name(volume_stem(path) + end) for end in (".json", ".JSON"))
    return capital if capital.exists() and not usual.exists() else usual


def sidecars_of(location: str) -> list[str]:
    """Return the other files that are read with a volume's."""
    is_volume = has_suffix(location, (*_TEXT_HEADERS, ".nii", ".nii.gz", ".hdr", ".img"))
    if not is_volume or is_url(location) or not (path := Path(location)).is_file():
        return []
    files = [json_beside(path)]
    if has_suffix(location, (".hdr", ".img")):
        files += [path.with_suffix(suffix) for suffix in (".hdr", ".img", ".HDR", ".IMG")]
    elif has_suffix(location, _TEXT_HEADERS) and (name := data_name(header_fields(path)[0])):
        if name.startswith("LIST"):
            lines = path.read_text(errors="replace").partition(name)[2].splitlines()
            files += [path.parent / line.strip() for line in lines]
        elif "%" in name:
            pattern = path.parent / re.sub(r"%\d*d", "*", name.split()[0])
            files += sorted(pattern.parent.glob(pattern.name))
        else:
            files.append(path.parent / name)
    return [str(file) for file in files if file != path and file.is_file()]

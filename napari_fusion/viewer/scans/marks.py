"""Contours, segments and masks as Labels layers, each of which belongs to a scan."""

import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap

from napari_fusion.api.labels import NAMES_SUFFIX, as_labels
from napari_fusion.core.image import Image, Metadata, derived
from napari_fusion.io.medical.dicom.finding import files_below
from napari_fusion.io.medical.labels import LabelImage
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import resampled
from napari_fusion.prepare.scans.identity import frame_of
from napari_fusion.viewer.geometry import matrix_of, natural_frame, placement
from napari_fusion.viewer.layers import RETOUCH_MARK, LayerData, is_scan, origin_of
from napari_fusion.viewer.scans.moves import moved, place_of, refill

MARKING = "napari-fusion labels"  # The key in a layer's metadata.

# The classes of RTSTRUCT, SEG and label map SEG, which a DICOM file names in its first bytes.
_STRUCTURE_CLASS = re.compile(rb"1\.2\.840\.10008\.5\.1\.4\.1\.1\.(481\.3|66\.[47])(?![\d.])")
_MASK_WORD = re.compile(
    r"(?<![a-z])([a-z]*mask|[ad]?seg|segmentation|label|labelmap|roi|contour|aparc|[gcp]tv)s?"
    r"(?![a-z])"
)
_COLOURS = ("#00e5ff", "#39ff14", "#ff4dff", "#6f8cff", "#b388ff", "#00b386", "#ff9ecb")
_MOST_NAMED, _MOST_UNNAMED = 1000, 16  # Values in a mask, if its name says that it is one or not.


@dataclass(eq=False)
class Marking:
    """What is known of a Labels layer beyond its voxels."""

    labels: LabelImage | None = field(default=None, repr=False)  # As read; None if it was drawn.
    matrix: np.ndarray | None = field(default=None, repr=False)  # These two tell what has changed.
    checksum: int | None = None
    series: frozenset[str] = field(default=frozenset(), repr=False)  # The UIDs that its file names.
    owner: Layer | None = field(default=None, repr=False)
    is_chosen: bool = False  # The owner, by the user.
    move: np.ndarray = field(default_factory=lambda: np.eye(4), repr=False)  # With the owner.
    is_drawn: bool = True  # On the screen, and not in a scan's file.
    is_copy: bool = False  # Of other labels, on a result's grid.

    def __deepcopy__(self, memo: Any) -> "Marking":
        return self


def marking_of(layer: Layer) -> Marking:
    return layer.metadata.setdefault(MARKING, Marking())


def can_mark(layer: Layer) -> bool:
    is_volume = isinstance(layer, Labels) and layer.ndim == 3 and not layer.multiscale
    return is_volume and RETOUCH_MARK not in layer.metadata


def is_painted(layer: Layer) -> bool:
    return marking_of(layer).checksum != _checksum(layer.data)


def structure_files(path: str) -> list[Path]:
    """Return the RTSTRUCT and SEG files at or below a path."""
    files = files_below(Path(path)) if Path(path).is_dir() else [Path(path)]
    return [file for file in files if _holds_structures(file)]


def _holds_structures(file: Path) -> bool:
    try:
        if not file.is_file() or file.name.upper() == "DICOMDIR":
            return False
        with file.open("rb") as stream:
            return _STRUCTURE_CLASS.search(stream.read(512)) is not None
    except OSError:
        return False


def series_named_in(file: Path) -> frozenset[str]:
    """Return the UIDs of the series on which a file's structures were drawn."""
    from napari_fusion.io.medical.dicom.frames import read_header
    from napari_fusion.io.medical.dicom.values import DAMAGE

    try:
        header = read_header(file)
        series = [*header.get("ReferencedSeriesSequence", ())]
        for frame in header.get("ReferencedFrameOfReferenceSequence", ()):
            for study in frame.get("RTReferencedStudySequence", ()):
                series += study.get("RTReferencedSeriesSequence", ())
        return frozenset(str(item.get("SeriesInstanceUID")) for item in series)
    except DAMAGE:  # Reading the structures will say so.
        return frozenset()


def is_mask(image: Image) -> bool:
    """Say whether a volume from a medical file holds labels: by its name, or its few values."""
    scan, path = image.metadata.scan, Path(next(iter(image.metadata.paths), ""))
    if scan is None or scan.dataset is not None or image.axes != "ZYX" or image.metadata.recipe:
        return False
    beside = path.parent / f"{image.metadata.name}{NAMES_SUFFIX}"
    is_named = bool(_MASK_WORD.search(path.name.lower())) or beside.is_file()
    most, largest = (_MOST_NAMED, 2**24) if is_named else (_MOST_UNNAMED, 256)
    for part in (image.shape[0] // 2, slice(None)):  # One plane rules out nearly every scan.
        values = image.pixels[part]
        values = np.unique(values[values != 0])
        if len(values) > most or ((values % 1 != 0) | (values < 0) | (values >= largest)).any():
            return False
    return is_named or (len(values) > 0 and (len(values) == 1 or values.max() <= _MOST_UNNAMED))


def owner_among(
    scans: Sequence[Image], labels: Image | None, series: frozenset[str] = frozenset()
) -> int | None:
    """Return the scan that labels most likely belong to; the first, if nothing tells."""

    def evidence(index: int) -> tuple[Any, ...]:
        scan = scans[index]
        header = scan.metadata.scan and scan.metadata.scan.dataset
        is_named = bool(header) and str(header.get("SeriesInstanceUID")) in series
        if labels is None:
            return (is_named, -index)
        own, grid = Grid.of(labels), Grid.of(scan)
        words = [set(re.findall("[a-z0-9]+", str(m.metadata.name).lower())) for m in (labels, scan)]
        is_within = overlap(labels, scan)
        same_frame = frame_of(labels) is not None and frame_of(labels) == frame_of(scan)
        alike = own.shape == grid.shape and np.allclose(own.affine, grid.affine, atol=0.01)
        return (is_named, alike, same_frame, is_within, len(words[0] & words[1]), -index)

    return max(range(len(scans)), key=evidence, default=None)


def overlap(image: Image, other: Image) -> bool:
    one, two = Grid.of(image), Grid.of(other)
    return one.share_within(two) + two.share_within(one) > 0


def volumes_in(layers: Sequence[Layer]) -> dict[Layer, Image]:
    """Return the layers that show a volume from a medical file, each with the file's image."""
    origins = {layer: origin_of(layer) for layer in layers if is_scan(layer)}
    return {
        layer: origin.image
        for layer, origin in origins.items()
        if origin and origin.role == "source" and "Z" in origin.image.axes
    }


def labels_layer(labels: LabelImage, name: str | None = None, **notes: Any) -> LayerData:
    """Return a layer that can be painted. `notes` go into its marking."""
    data, place = _for_screen(labels)
    names = {0: "", **labels.names}
    state = {
        "name": name or labels.metadata.name or "labels",
        "features": {"index": list(names), "name": list(names.values())},
        "opacity": 0.5,
        "metadata": {
            MARKING: Marking(labels, matrix_of(place), _checksum(data), is_drawn=False, **notes)
        },
        **place,
    }
    return data, state, "labels"


def outline(layer: Layer, index: int) -> None:
    """Draw a file's labels as outlines, in colours that differ from a PET's and the last file's."""
    marking = layer.metadata.get(MARKING)
    if marking and not (marking.is_drawn or marking.is_copy):
        if len(marking.labels.names) < len(_COLOURS):
            colours = ["transparent", *np.roll(_COLOURS, -index).tolist()]
            layer.colormap = CyclicLabelColormap(colours)
        layer.contour, layer.opacity = 1, 1


def blank_labels(scan: Image) -> LayerData:
    grid = Grid.of(scan)
    image = Image(np.zeros(grid.shape, np.uint8), "ZYX", affine=grid.affine, units=scan.units)
    data, place = _for_screen(image)
    return data, {"name": "contour", "opacity": 0.5, **place}, "labels"


def labels_in_file_world(layer: Layer) -> Callable[[], LabelImage]:
    """Return a worker's task that gives a layer's labels where they lie in their scan's file."""
    marking = marking_of(layer)
    back = np.linalg.inv(marking.move)
    return partial(_labels, marking.labels, layer.name, *_frozen(layer, back))


def straightening_labels(layer: Layer) -> Callable[[], Callable[[], None]]:
    """Return a worker's task that resamples turned labels for the screen, and returns its step."""
    marking, place, checksum = marking_of(layer), place_of(layer), _checksum(layer.data)
    values, matrix = _frozen(layer, np.eye(4))

    def resample() -> Callable[[], None]:
        return partial(show, *_for_screen(_labels(marking.labels, layer.name, values, matrix)))

    def show(data: np.ndarray, state: dict[str, Any]) -> None:
        if np.allclose(place_of(layer), place) and _checksum(layer.data) == checksum:
            unpainted = values is None
            marking.matrix = np.linalg.solve(matrix, matrix_of(state))
            marking.checksum = _checksum(data) if unpainted else None
            refill(layer, data, state)

    return resample


def _frozen(layer: Layer, then: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Return painted voxels and their affine; or None, and how far the file's have been moved."""
    marking, place = marking_of(layer), then @ place_of(layer)
    if marking.labels is None or marking.matrix is None or is_painted(layer):
        return np.array(layer.data), place
    return None, place @ np.linalg.inv(marking.matrix)


def _labels(
    read: LabelImage | None, name: str, values: np.ndarray | None, matrix: np.ndarray
) -> LabelImage:
    if values is None and read is not None:
        hidden = {number: moved(mask, matrix) for number, mask in read.overlapping.items()}
        return LabelImage.of(derived(moved(read, matrix), name=name), read.names, hidden)
    metadata = Metadata(name=name, paths=read.metadata.paths if read else ())
    image = Image(values, "ZYX", affine=matrix, units="mm", metadata=metadata)
    return as_labels(image, None, read.names if read else {})


def _for_screen(image: Image) -> tuple[np.ndarray, dict[str, Any]]:
    """Return labels along the world's axes, each voxel from the nearest one, and their place."""
    from napari_fusion.prepare.scans.display import upright

    shown = upright(image)
    affine = shown.affine.copy()
    affine[:3, :3] = np.diag(np.diag(affine)[:3])
    if shown is not image:
        shown = resampled(image, Grid.of(shown), nearest=True, fill=0)
    shown = derived(shown, affine=affine)
    return np.asarray(shown).astype(image.dtype), placement(shown, "ZYX", natural_frame(shown))


def _checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)

"""Each scan on the common grid in its own units, with its transform and its labels."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_fusion import saving
from napari_fusion.api.fusion import Fusion
from napari_fusion.api.labels import NAMES_SUFFIX, as_labels, read_labels
from napari_fusion.core import progress
from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.engine.products import runner_behind
from napari_fusion.io.locations import PathLike, locate
from napari_fusion.io.medical.labels import LabelImage
from napari_fusion.prepare.geometry.bends import on_grid
from napari_fusion.prepare.geometry.grids import Grid, in_units_of
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from napari_fusion.prepare.scans.identity import frame_of, label, modality_of
from napari_fusion.prepare.scans.windows import kind_of_values
from napari_fusion.saving.targets import make_folder, writing

Marked = PathLike | Image
_AIR_HU = -1000


@dataclass(frozen=True)
class CommonGrid:
    """Carries a fusion's sources, and whatever was marked on them, to the result's grid."""

    fusion: Fusion

    @property
    def originals(self) -> tuple[Image, ...]:
        """The sources where they were scanned, the overlay included."""
        sources = self.fusion.sources
        if "originals" not in sources.details:
            raise FusionError(
                "Only a list of scans has registered sources; leave --registered out."
            )
        return sources.details["originals"]

    def transform(self, index: int) -> Transform:
        found, centre = self.fusion.sources.details.get("transforms"), self._grid.centre
        return (
            found.of(index)
            if isinstance(found, Movements)
            else Transform(np.eye(len(centre) + 1), centre)
        )

    def source(self, index: int) -> Image:
        """Return a source in its own units. Beyond its field of view is 0, or air in a CT."""
        image = self.originals[index]
        return self._carried(image, index, False, _AIR_HU * (kind_of_values(image) == "hounsfield"))

    def labels(self, index: int, image: Image) -> Image:
        """Return labels that belong to a source, each voxel from the nearest one."""
        return self._carried(in_units_of(image, self.originals[index]), index, True, 0)

    @property
    def _grid(self) -> Grid:
        return Grid.of(self.fusion.sources.images[0])

    def _carried(self, image: Image, index: int, nearest: bool, fill: float) -> Image:
        transform, grid = self.transform(index), self._grid
        moved = derived(image, affine=np.linalg.solve(transform.matrix, image.affine))
        is_exact = nearest or (transform.bend is None and grid.matches(Grid.of(moved)))
        carried = on_grid(moved, grid, transform.bend, nearest=nearest)
        pixels = _Filled(carried.pixels, image.dtype if is_exact else carried.dtype, fill)
        # It now lies in the result's world, whatever its own header said.
        world, scan = self.fusion.sources.images[0].metadata.scan, image.metadata.scan
        if world and scan:
            scan = replace(world, modality=scan.modality, dataset=scan.dataset)
        return derived(carried, pixels, scan=scan)


class _Filled(View):
    def __init__(self, source: Pixels, dtype: np.dtype, fill: float) -> None:
        super().__init__(source, dtype=dtype)
        self.fill = fill

    def read(self, box: Box) -> np.ndarray:
        values = self.source.read(box)
        return np.where(np.isnan(values), self.fill, values).astype(self.dtype, copy=False)


class RegisteredFolder:
    """The files of `--registered`. Making one reads the labels and checks the names."""

    def __init__(
        self,
        outline: Fusion,
        folder: PathLike,
        labels: Sequence[tuple[int, Marked]] = (),
        overwrite: bool = False,
        others: Sequence[PathLike] = (),
    ) -> None:
        """`others` are the run's other outputs, whose names are not free."""
        self.folder, self.overwrite = locate(folder).rstrip("/"), overwrite
        sources = CommonGrid(outline).originals
        self._labels = [_opened(number, marked, sources) for number, marked in labels]
        marks = [image for _, image in self._labels]
        self._inputs = [*outline.sources.paths, *(p for m in marks for p in m.metadata.paths)]
        self._stems = [f"{self.folder}/{name}" for name in _names(sources, marks)]
        if Path(self.folder).is_file():
            raise FusionError(f"{folder} is a file; give a folder for the registered scans.")
        taken = {locate(path) for path in others}
        for stem in self._stems:
            if f"{stem}.nii.gz" in taken:
                raise FusionError(f"Two outputs would be {stem}.nii.gz; rename one.")
        if Path(self.folder).is_dir():
            self._check([f"{stem}.nii.gz" for stem in self._stems])

    def write(self, fusion: Fusion) -> list[str]:
        """Write everything, and return the paths."""
        common, images, contents = CommonGrid(fusion), {}, {}
        stems = iter(self._stems)
        for index, stem in zip(range(len(common.originals)), stems, strict=False):
            transform = common.transform(index)
            suffix = ".h5" if transform.bend else ".tfm"  # A field is large as text.
            images[f"{stem}.nii.gz"] = common.source(index)
            contents[stem + suffix] = transform.in_itk(suffix)
        for (index, labels), stem in zip(self._labels, stems, strict=True):
            images[f"{stem}.nii.gz"] = common.labels(index, labels)
            for number, mask in labels.overlapping.items():
                images[f"{stem}_whole{number}.nii.gz"] = common.labels(index, mask)
            if any(labels.names.values()):
                names = json.dumps(labels.names, indent=2, ensure_ascii=False)
                contents[stem + NAMES_SUFFIX] = f"{names}\n".encode()
        with writing(self.folder):
            make_folder(self.folder)
        self._check([*images, *contents])
        runner = runner_behind(fusion.image.pixels)
        resources = runner.resources if runner else None
        saving.write_all(images, overwrite=self.overwrite, resources=resources)
        for path, content in contents.items():
            saving.write_bytes(content, path, overwrite=self.overwrite)
        return [*images, *contents]

    def _check(self, paths: Sequence[str]) -> None:
        for path in paths:
            saving.check_target(path, self._inputs, overwrite=self.overwrite)


def write_registered(
    fusion: Fusion,
    folder: PathLike,
    *,
    labels: Mapping[int, Marked | Sequence[Marked]] | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write each scan on the result's grid in its own units, as NIfTI, with its ITK transform.

    Parameters
    ----------
    fusion
        The result of fusing a list of scans.
    folder
        Where the files go, each under its input's name. Their paths are returned.
    labels
        By a source's number from 1, the masks, RTSTRUCT or SEG files that move with it.
    overwrite
        Replace earlier outputs. An input is never replaced.
    """
    pairs: list[tuple[int, Any]] = [
        (number, marked)
        for number, given in (labels or {}).items()
        for marked in (given if isinstance(given, list | tuple) else [given])
    ]
    return RegisteredFolder(fusion, folder, pairs, overwrite).write(fusion)


def parse_labels(texts: Sequence[str], folder: PathLike | None) -> list[tuple[int, str]]:
    """Return the numbers and paths that were typed after `--labels`."""
    if texts and folder is None:
        raise FusionError(
            "--labels are written with the registered scans; add --registered FOLDER."
        )
    pairs = []
    for text in texts:
        if not (found := re.fullmatch(r"\s*(\d{1,6})\s*=(.+)", text, re.DOTALL)):
            raise FusionError("--labels takes a source's number and a path, as in 2=mask.nii.gz.")
        pairs.append((int(found[1]), found[2]))
    return pairs


def _opened(number: int, marked: Marked, sources: Sequence[Image]) -> tuple[int, LabelImage]:
    if number not in range(1, len(sources) + 1):
        raise FusionError(
            f"Labels must belong to a source from 1 to {len(sources)}, not {number!r}."
        )
    source = sources[number - 1]
    if isinstance(marked, LabelImage):
        labels = marked
    elif hasattr(marked, "shape"):
        labels = as_labels(
            marked if isinstance(marked, Image) else Image(marked, source.space), source, {}
        )
    else:
        labels = read_labels(marked, source)
    name, grid = label(source, number - 1), Grid.of(source)
    own = Grid.of(in_units_of(labels, source))
    if len(own.shape) != len(grid.shape) or not own.share_within(grid) + grid.share_within(own):
        raise FusionError(f"The labels of {name} lie outside it; give the number of their scan.")
    if frame_of(labels) and frame_of(source) and frame_of(labels) != frame_of(source):
        progress.warn(
            f"The labels of {name} were drawn in another frame of reference; check that they "
            "belong to that scan."
        )
    if not np.asarray(labels).any():
        progress.warn(
            f"The labels of {name} mark none of its voxels; check that they belong to it."
        )
    return number - 1, labels


def as_file_name(text: str) -> str:
    """Return text as a name that a file can have on any system, Windows included."""
    safe = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", text).strip(". ")[:120]
    return safe + "_" * bool(re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", safe))


def _names(sources: Sequence[Image], marks: Sequence[Image]) -> Iterator[str]:
    """Yield the inputs' own names as names of files, made to differ even where case does not."""
    wanted = [image.metadata.name or f"source{i + 1}" for i, image in enumerate(sources)]
    # The series of one folder share its name.
    names = [
        f"{name}_{modality_of(image)}" if wanted.count(name) > 1 and modality_of(image) else name
        for name, image in zip(wanted, sources, strict=True)
    ]
    taken: set[str] = set()
    for name in (*names, *(image.metadata.name or "labels" for image in marks)):
        safe = free = as_file_name(name) or "scan"
        for count in range(2, len(taken) + 2):
            free = f"{safe}_{count}" if free.lower() in taken else free
        taken.add(free.lower())
        yield free

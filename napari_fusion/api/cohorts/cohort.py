"""The patients among a batch's inputs."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from napari_fusion.api.cohorts import manifests
from napari_fusion.api.cohorts.patients import Patient, PatientFinder, survey_scans
from napari_fusion.api.cohorts.privacy import Redaction
from napari_fusion.api.fusion import Fusion
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import warn
from napari_fusion.core.settings import describe
from napari_fusion.core.sources import Sources
from napari_fusion.io.formats import is_zarr
from napari_fusion.io.locations import has_suffix, is_url, reading
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.scans.identity import label
from napari_fusion.prepare.volumes import Volumes

_FOR_SCANS = ("bone", "thick-slices")


class Cohort:
    """Finds patients, unless the request names a method for stacks and nothing else."""

    def __init__(self, request: Request, recipe: Recipe, output: str) -> None:
        """`recipe` has the request's settings."""
        self._series, self._output = [str(wish) for wish in request.series], Path(output)
        is_preset = request.recipe is not None and request.recipe.volumes != Volumes()
        is_asked = (
            replace(recipe.volumes, windows=()) != Volumes()  # Windows are for stacks too.
            or recipe.method.name in _FOR_SCANS
            or (is_preset and not recipe.method.gives_depth)
            or len(self._series) > 1
        )
        has_parameter = bool(request.settings.keys() & describe(type(recipe.method)).keys())
        self._may_flatten = (request.recipe is not None or has_parameter) and not is_asked
        self._searches = not (self._may_flatten or recipe.method.works_alone or request.pattern)
        self._finder = PatientFinder(self._series, is_asked)
        self._skipped: set[Path] = set()
        self.patients: dict[str, Patient] = {}  # By what the summary calls their input.
        self.left_out: dict[str, str] = {}

    def look(self, inputs: Sequence[str], written: Collection[str]) -> list[str]:
        """Find the patients, and return the inputs that hold none. `written` are results."""
        self.patients, self.left_out, rest = {}, {}, []
        self._skipped = set(map(Path, written))
        if not any(Path(location).is_relative_to(self._output) for location in inputs):
            self._skipped.add(self._output)
        for location in inputs:
            path = Path(location)
            found: tuple[dict[str, Patient], dict[str, str]] | None = None
            if is_url(location) or is_zarr(location):
                pass
            elif has_suffix(location, (*manifests.SUFFIXES, *manifests.WORKBOOKS)):
                listed = manifests.read_manifest(path)
                found = {f"{location}#{name}": own for name, own in listed.items()}, {}
            elif self._searches and path.is_dir():
                with suppress(FusionError), reading(location):  # As a stack, it will say why.
                    found = self._finder.find(path, len(inputs) == 1, self._skipped)
            if found is None:
                rest.append(location)
            else:
                self.patients |= found[0]
                self.left_out |= found[1]
        return rest

    def files_of(self, key: str) -> list[str]:
        return list(map(str, self.patients[key].files(self._skipped)))

    def request_for(self, key: str, request: Request, hide: Redaction) -> Request:
        images = self.patients[key].open(self._series, self._skipped, hide)
        # A recipe's series are numbers within some other patient's folder.
        recipe = request.recipe and replace(request.recipe, series=())
        return replace(request, inputs=images, series=(), recipe=recipe)

    def guard(self, inputs: Sequence[str], hide: Redaction) -> None:
        """Teach `hide` the series and files of a stack that may be a scan."""
        for location in inputs:
            if not is_url(location) and not is_zarr(location):
                with suppress(FusionError):
                    survey_scans(Path(location), self._skipped, hide)

    def check_flattening(self, sources: Sources) -> None:
        """A scan is fused along Z only by a method that the user has named, and never silently."""
        if sources.stack is None or sources.stack.metadata.scan is None:
            return
        remedy = "give a folder for each patient with two or more scans in it, or a manifest"
        if not self._may_flatten:
            raise FusionError(
                f"It is one scan, which would be flattened to a picture; {remedy}. If its slices "
                "are a stack to be fused, name the method, as in --method focus."
            )
        warn(
            f"This scan is flattened along Z to one picture. To fuse scans with each other, "
            f"{remedy}, and name a preset for scans or each scan with --series."
        )


def movements_of(fusion: Fusion) -> tuple[str, ...]:
    """Return a line for each scan that registration could move."""
    details = fusion.sources.details
    if not isinstance(found := details.get("transforms"), Movements):
        return ()
    return tuple(
        f"{label(image, index)}: {found.of(index).describe(found.unit)}"
        for index, image in enumerate(details["originals"])
        if index != found.reference
    )

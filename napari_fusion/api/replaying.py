"""How a recipe's inputs were read. A series' name or a pattern can hold a patient's name."""

import os
from collections.abc import Sequence
from dataclasses import replace

from napari_fusion import io
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.progress import note
from napari_fusion.io.formats import is_zarr
from napari_fusion.io.locations import exists, is_folder, locate
from napari_fusion.prepare.retouch import is_retouch


def not_held(request: Request) -> tuple[str, ...]:
    """Return what a request has that is neither in its recipe nor saved beside it."""
    retouch = request.guides.retouch
    lacking = {
        "pattern": request.pattern,
        "retouch": retouch is not None and not is_retouch(retouch),
    }
    return tuple(name for name, is_lacking in lacking.items() if is_lacking)


def series_numbers(request: Request) -> tuple[int, ...]:
    """Return the number of each series that was named; -1 where it is not known."""
    numbers = []
    for index, series in enumerate(request.series):
        inputs = (
            request.inputs
            if len(request.series) == 1
            else [request.inputs[index % len(request.inputs)]]
        )
        names = next(filter(None, map(_series_in, inputs)), [])
        numbers.append(_number_of(str(series), names))
    return tuple(numbers)


def _number_of(series: str, names: Sequence[str]) -> int:
    if series in names:
        return names.index(series)
    # A larger number is a DICOM series' own, or a part of a name.
    return int(series) if series.isdecimal() and int(series) < len(names) else -1


def _series_in(given: object) -> list[str]:
    is_path = isinstance(given, str | os.PathLike) and exists(locate(given))
    return io.list_series(given) if is_path else []  # type: ignore[arg-type]


def with_recorded_reading(request: Request) -> tuple[Request, bool]:
    """Give a request its recipe's series, and say whether it lacked them; or say what it needs."""
    recipe = request.recipe
    if recipe is None:
        return request, False
    if "pattern" in recipe.needs and request.pattern is None and _are_many_files(request.inputs):
        raise FusionError(
            "The recipe was made with --pattern, which it does not hold, since a pattern can name "
            "a patient; give the same pattern again."
        )
    if not recipe.series or request.series or not any(map(_series_in, request.inputs)):
        return request, False
    counts = {len(recipe.series), len(request.inputs)}
    if min(recipe.series) < 0 or len(counts - {1}) > 1:
        raise _needs_series()
    return replace(request, series=recipe.series), True


def check_recalled(request: Request, images: Sequence[Image]) -> None:
    """In another file, a series' number can mean anything."""
    assert request.recipe is not None
    if [(m.axes, m.shape, str(m.dtype)) for m in images] != list(request.recipe.inputs):
        raise _needs_series()
    note(f"As in the recipe, series {', '.join(map(str, request.series))} is read.")


def _needs_series() -> FusionError:
    return FusionError("The recipe was made with --series; name the series of these inputs again.")


def _are_many_files(inputs: Sequence[object]) -> bool:
    paths = [locate(given) for given in inputs if isinstance(given, str | os.PathLike)]
    return len(paths) > 1 or any(not exists(p) or (is_folder(p) and not is_zarr(p)) for p in paths)

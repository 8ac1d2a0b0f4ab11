"""`napari-fusion info`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from napari_fusion.cli import terminal
from napari_fusion.cli.options import Reading, arguments
from napari_fusion.core.errors import FusionError

if TYPE_CHECKING:
    from napari_fusion.core.image import Image

_MOST_NAMED = 8


def info(
    *,
    inputs: Annotated[list[str], arguments("Files, URLs or folders.")],
    reading: Reading,
) -> None:
    """Show an image's axes, geometry, channels and recipe, without reading its pixels."""
    from napari_fusion.api.request import Request
    from napari_fusion.core.progress import held_messages, tell
    from napari_fusion.io import list_series

    for index, paths in enumerate([inputs] if reading.pattern else [[path] for path in inputs]):
        names = [] if reading.pattern or reading.series else list_series(paths[0])
        several = {f"Series {i}": name for i, name in enumerate(names)} if len(names) > 1 else {}
        request = Request(
            inputs=paths, axes=reading.axes, series=reading.series or (), pattern=reading.pattern
        )
        try:
            with held_messages() as said:  # They belong under this input's name.
                found = request.read()
        except FusionError:
            if not several:
                raise
            found, several["Note"] = [], "Choose one with --series to see its details."
        if index:
            terminal.say("")
        terminal.out.print(terminal.plain(paths[0]), style="bold", soft_wrap=True)
        for image in found:
            terminal.facts(describe(image))
        terminal.facts(several)
        tell(said)


def describe(image: "Image") -> dict[str, str]:
    """Return what is known of an image, by label."""
    from napari_fusion.engine.resources import format_size
    from napari_fusion.io import medical

    known, taken = image.metadata, image.metadata.acquisition
    calibrated = any(image.units) or any(step != 1 for step in image.spacing)
    rows = {
        "Axes": image.axes,
        "Shape": terminal.sides(image.shape),
        "Type": str(image.dtype),
        "Size": format_size(image.pixels.nbytes),
        "Files": len(known.paths) > 1 and str(len(known.paths)),
        "Spacing": _per_axis(image, image.spacing) if calibrated else "not calibrated",
        "Origin": image.affine[:-1, -1].any() and _per_axis(image, image.affine[:-1, -1].tolist()),
        "Time step": known.time_step and f"{known.time_step:g} s",
        "Channels": ", ".join(image.channel_names),
        "Positions": _few_of(known.position_names),
        "Objective": taken.objective,
        "Excitation": _wavelengths(taken.excitations),
        "Emission": _wavelengths(taken.emissions),
        "Acquired": taken.date,
        "Value range": known.value_range and "{:g} to {:g}".format(*known.value_range),
        "Value unit": known.value_unit,
        "Recipe": known.recipe and _recipe_line(known.recipe),
    }
    of_scan = {label[0].upper() + label[1:]: v for label, v in medical.describe(image).items()}
    if not ({"Z", "P"} & set(image.axes) or known.recipe):
        rows["Note"] = "It has no Z axis, so it is not a focus stack."
    return {label: str(text) for label, text in (rows | of_scan).items() if text}


def _few_of(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _MOST_NAMED else [*names[:3], "…", names[-1]])


def _wavelengths(values: Sequence[float | None]) -> str:
    return ", ".join(f"{value:.0f} nm" if value else "unknown" for value in values)


def _per_axis(image: "Image", lengths: Sequence[float]) -> str:
    parts = zip(image.space, lengths, image.units, strict=True)
    return ", ".join(f"{axis} {length:.6g} {unit or ''}".strip() for axis, length, unit in parts)


def _recipe_line(text: str) -> str:
    from napari_fusion.api.recipe import Recipe, changed_settings

    try:
        recipe = Recipe.from_json(text)
    except FusionError as error:
        return str(error)
    known = recipe.parameters()
    settings = [f"{n}={known[n].format(value)}" for n, value in changed_settings(recipe).items()]
    guides = [f"with {name.replace('_', ' ')}" for name in recipe.guides]
    return ", ".join([recipe.method.name, *settings, *guides])

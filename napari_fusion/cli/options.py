"""The options that commands share, in groups. A command takes a group as one argument."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Annotated, Any

import typer

from napari_fusion.core.errors import FusionError


def option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    """Declare an option. `flag` may hold several spellings, with spaces between them."""
    return typer.Option(
        *flag.split(), metavar=metavar or "", help=text, rich_help_panel=panel, show_default=False
    )


def arguments(text: str) -> Any:
    return typer.Argument(metavar="INPUT", help=text, show_default=False)


Inputs = Annotated[
    list[str],
    arguments("One stack (a file, URL or folder of frames), or several images or volumes."),
]
MethodName = Annotated[
    str | None,
    option(
        "--method", "NAME", "One of `napari-fusion methods`; by default one is chosen.", "Settings"
    ),
]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace outputs that exist.")]
Resume = Annotated[
    bool, option("--resume", None, "Finish an OME-Zarr output that was interrupted.")
]
FigureWidth = Annotated[
    int | None,
    option(
        "--figure-width", "PIXELS", "The figure's width; by default the full size.", "More outputs"
    ),
]
FigureHeights = Annotated[
    bool,
    option("--figure-heights", None, "Show the heights in the figure too.", "More outputs"),
]
ZStep = Annotated[
    str | None,
    option(
        "--z-step",
        "2um",
        "The distance between planes, in place of the file's. A bare number is in the pixel "
        "size's unit, and changes only the heights.",
        "Settings",
    ),
]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How the inputs are opened."""

    axes: Annotated[
        str | None,
        option(
            "--axes",
            "ZCYX",
            "Each input's axes, from P, T, C, Z, Y, X and S. ZC2YX splits pages into 2 "
            "alternating channels.",
            "Reading",
        ),
    ] = None
    series: Annotated[
        list[str] | None,
        option(
            "--series",
            "NAME",
            "The series or scene, by name or 0-based index: once for each input, or once for "
            "all that hold several.",
            "Reading",
        ),
    ] = None
    pattern: Annotated[
        str | None,
        option(
            "--pattern",
            "PATTERN",
            "Assemble files by their names, such as 'A1_t{t}_z{z}_c{c}.tif'.",
            "Reading",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The settings, apart from the choice of method."""

    preset: Annotated[
        str | None, option("--preset", "JOB", "The method and settings for a job.", "Settings")
    ] = None
    recipe: Annotated[
        str | None,
        option("--recipe", "FILE", "Repeat a run, from its JSON or from its result.", "Settings"),
    ] = None
    settings: Annotated[
        list[str] | None,
        option(
            "--set",
            "NAME=VALUE",
            "Set a parameter; `napari-fusion methods NAME` lists them. Repeatable.",
            "Settings",
        ),
    ] = None
    pixel_size: Annotated[
        str | None,
        option(
            "--pixel-size", "0.25um", "Calibrate, or overrule the file's pixel size.", "Settings"
        ),
    ] = None
    align: Annotated[
        bool,
        option("--align", None, "Correct shift, rotation and focus breathing.", "Settings"),
    ] = False
    register: Annotated[
        bool, option("--register", None, "Undo the patient's movement between scans.", "Settings")
    ] = False
    stitch: Annotated[
        bool | None,
        option(
            "--stitch/--no-stitch",
            None,
            "Join the positions, or each well's fields, into one mosaic. A folder that describes "
            "a mosaic is stitched by default.",
            "Settings",
        ),
    ] = None
    windows: Annotated[
        list[str] | None,
        option(
            "--window",
            "SPEC",
            "A source's intensity window, once for each in order: auto, full, brain, "
            "soft-tissue, bone, lung, LEVEL/WIDTH, LOW:HIGH or 1%:99%.",
            "Settings",
        ),
    ] = None
    masks: Annotated[
        list[str] | None,
        option(
            "--mask",
            "PATH",
            "Multipliers of the weights: once for each source, or one stack of them.",
            "Guides",
        ),
    ] = None
    flat_field: Annotated[
        str | None, option("--flat-field", "PATH", "A frame of even illumination.", "Guides")
    ] = None
    dark_frame: Annotated[
        str | None, option("--dark-frame", "PATH", "A frame taken with no light.", "Guides")
    ] = None
    transforms: Annotated[
        list[str] | None,
        option(
            "--transforms",
            "PATH",
            "Saved transforms, in place of aligning or registering anew. Repeatable.",
            "Guides",
        ),
    ] = None
    retouch: Annotated[
        str | None,
        option(
            "--retouch",
            "PATH",
            "A saved retouch, or an image of labels. A recipe finds the one beside it.",
            "Guides",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Machine:
    """What a run may use. None of this changes the result."""

    tile: Annotated[
        int | None,
        option("--tile", "N", "A tile's side; by default it follows from the memory.", "Resources"),
    ] = None
    memory: Annotated[str | None, option("--memory", "2GB", "The memory budget.", "Resources")] = (
        None
    )
    workers: Annotated[
        int | None,
        option("--workers", "N", "The number of threads; by default one a core.", "Resources"),
    ] = None
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on a Dask cluster.", "Resources")
    ] = None
    scratch: Annotated[
        str | None,
        option("--scratch", "PATH", "The folder or URL for temporary data.", "Resources"),
    ] = None


def split_z_step(text: str | None) -> tuple[float | None, dict[str, str]]:
    """Return `--z-step` as a bare number, or else as the setting that a length with a unit is."""
    try:
        return None if text is None else float(text), {}
    except ValueError:
        return None, {"z_step": str(text)}


def split_settings(settings: Sequence[str] | None) -> dict[str, Any]:
    """Return the values of `--set`, by name. A hyphen in a name stands for an underscore."""
    from napari_fusion.core.settings import Typed

    texts = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals:
            raise FusionError(f"--set {setting!r} has no value; write it as NAME=VALUE.")
        texts[name.strip().replace("-", "_")] = Typed(text)
    return texts


def flattened(command: Callable[..., Any]) -> Callable[..., Any]:
    """Return the command as Typer needs it: with each group's fields as its own arguments."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        group = parameter.annotation
        if isinstance(group, type) and is_dataclass(group):
            groups[name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter.replace(kind=keyword))

    def run(**values: Any) -> Any:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        return command(**values)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run

"""`compare`: several methods on the same sources."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.plan import Plan, fuse
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import Request, request_of
from napari_fusion.api.variants import refit, runner_of
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.progress import report
from napari_fusion.core.settings import describe
from napari_fusion.engine.runner import Runner
from napari_fusion.methods import make_method, method_names
from napari_fusion.methods.base import Method
from napari_fusion.quality.referee import Referee
from napari_fusion.quality.results import Comparison, Row
from napari_fusion.quality.scoring import metrics_for
from napari_fusion.quality.timing import timed_run

Choice = str | Method
# The user's label if any, a method, and parameters of its own that overrule the shared ones.
Entry = tuple[str | None, Method, dict[str, Any]]

# It takes any sources and has no parameters, so it stands in while they are prepared.
NEUTRAL_METHOD = "mean"


def compare(
    sources: Any,
    methods: Choice | Iterable[Choice] | Mapping[str, Choice] | None = None,
    *,
    truth: Any = None,
    radiance: Any = None,
    **options: Any,
) -> Comparison:
    """Fuse the same sources with several methods, and score and time each result.

    The sources are read, aligned and registered once. Each method then fuses all of them, tile
    by tile; a large result is scored on a sample. A method that refuses the sources gets a row
    that says why.

    Parameters
    ----------
    sources
        As for `fuse`, or a `Fusion`, whose prepared sources are used.
    methods
        Names or method objects, or a mapping from labels to them. By default, every method.
    truth
        The ideal result, as a path, `Image` or array. It adds PSNR and SSIM.
    radiance
        The scene's linear radiance, likewise. It adds TMQI.
    **options
        The keywords of `fuse`. A preset or recipe prepares the sources, and is the first row.
        A method's parameter goes to each method that has it.
    """
    if "method" in options:
        raise unknown_name("parameter", "method", ["methods"])
    preset, request = options.get("preset"), request_of(sources, **options)
    if isinstance(sources, Fusion):
        for name in sorted(options.keys() & _shared_names()):
            raise FusionError(f"The fusion is already prepared; give {name} to fuse instead.")
    return compare_for(request, _labelled(methods), preset, truth, radiance)


def compare_for(
    request: Request, chosen: Sequence[Entry], preset: str | None, truth: Any, radiance: Any
) -> Comparison:
    """Compare the chosen methods, after the request's own if it names one."""
    shared = _shared_names()
    parameters = {name: value for name, value in request.settings.items() if name not in shared}
    if request.recipe is not None:
        chosen = [(preset or "recipe", request.recipe.method, {}), *chosen]
    contestants = _with_parameters(chosen, parameters, shared)
    prepared = request.inputs[0] if request.inputs else None
    if not isinstance(prepared, Fusion):
        settings = {name: value for name, value in request.settings.items() if name in shared}
        recipe = request.recipe or Recipe(make_method(NEUTRAL_METHOD))
        prepared = Plan(replace(request, recipe=recipe, settings=settings)).run()
    return _compare(prepared, contestants, truth, radiance)


def _shared_names() -> set[str]:
    """Return the keywords and settings that prepare the sources, whatever the method."""
    keywords = set(signature(fuse).parameters) - {"method"}
    return keywords | set(Recipe(make_method(NEUTRAL_METHOD)).parameters())


def label_of(method: Method) -> str:
    """Return a method's name, followed by the parameters that differ from its defaults."""
    changes = [
        f"{name}={described.format(getattr(method, name))}"
        for name, described in describe(type(method)).items()
        if getattr(method, name) != described.default
    ]
    return " ".join([method.name, *changes])


def _labelled(
    methods: Choice | Iterable[Choice] | Mapping[str, Choice] | None,
) -> list[Entry]:
    if methods is None:
        methods = method_names()
    pairs: list[tuple[str | None, Choice]]
    if isinstance(methods, Mapping):
        pairs = [(str(label), choice) for label, choice in methods.items()]
    else:
        pairs = [
            (None, choice) for choice in ([methods] if isinstance(methods, Choice) else methods)
        ]
    return [(label, c if isinstance(c, Method) else make_method(c), {}) for label, c in pairs]


def _with_parameters(
    chosen: Sequence[Entry], parameters: Mapping[str, Any], others: set[str]
) -> dict[str, Method]:
    if not chosen:
        raise FusionError("There is nothing to compare; name a method, or leave methods out.")
    known = {name for _, method, _ in chosen for name in describe(type(method))}
    for name in sorted(parameters.keys() - known):
        raise unknown_name("parameter", name, sorted(known | {"methods"} | others))
    contestants: dict[str, Method] = {}
    for label, method, values in chosen:
        own = describe(type(method))
        method = method.updated({name: v for name, v in parameters.items() if name in own} | values)
        if contestants.setdefault(label or label_of(method), method) != method:
            raise FusionError(f"Two different methods are labelled {label!r}; rename one.")
    return contestants


def _compare(
    fusion: Fusion, methods: Mapping[str, Method], truth: Any, radiance: Any
) -> Comparison:
    runner = runner_of(fusion)
    referee = Referee(fusion, runner, truth, radiance)
    # Files are decoded now, so that the first method does not pay for it.
    refit(fusion, make_method(NEUTRAL_METHOD)).image.pixels.prepare()
    rows: list[Row] = []
    for label, method in methods.items():
        report("Comparing", len(rows), len(methods))
        rows.append(_row(label, fusion, method, referee, runner))
    report("Comparing", len(rows), len(methods))
    if all(row.error for row in rows):
        raise FusionError(rows[0].error)
    sample = f"Measured on {referee.sample}."
    return Comparison(
        tuple(rows), metrics_for(referee.excerpts[0]), sample, tuple(referee.originals)
    )


def _row(label: str, prepared: Fusion, method: Method, referee: Referee, runner: Runner) -> Row:
    try:
        fusion = refit(prepared, method)
        values, seconds = timed_run(fusion, referee.boxes, runner, label)
    except FusionError as refusal:
        return Row(label, error=str(refusal))
    metrics, picture = referee.assess(values)
    return Row(label, fusion, metrics, seconds, picture)

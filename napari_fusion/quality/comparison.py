"""`compare`: several methods on the same sources."""

from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.plan import fuse
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.request import chosen_recipe
from napari_fusion.api.variants import refit, runner_of
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.progress import report
from napari_fusion.core.settings import describe
from napari_fusion.engine.runner import Runner
from napari_fusion.methods import METHOD_NAMES, make_method
from napari_fusion.methods.base import Method
from napari_fusion.quality.judge import Judge
from napari_fusion.quality.results import Comparison, Row
from napari_fusion.quality.scoring import metrics_for
from napari_fusion.quality.timing import timed_run

Choice = str | Method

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
    chosen = _labelled(methods)
    start = chosen_recipe(None, options.get("preset"), options.get("recipe"))
    if start is not None:
        chosen = [(options.get("preset") or "recipe", start.method), *chosen]
    shared = {*signature(fuse).parameters, *Recipe(make_method(NEUTRAL_METHOD)).parameters()}
    parameters = {name: options.pop(name) for name in options.keys() - (shared - {"method"})}
    contestants = _with_parameters(chosen, parameters, shared)
    if isinstance(sources, Fusion) and options:
        raise FusionError(f"The fusion is already prepared; give {min(options)} to fuse instead.")
    if not isinstance(sources, Fusion):
        sources = fuse(sources, NEUTRAL_METHOD if start is None else None, **options)
    return _compare(sources, contestants, truth, radiance)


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
) -> list[tuple[str | None, Method]]:
    if methods is None:
        methods = METHOD_NAMES
    pairs: list[tuple[str | None, Choice]]
    if isinstance(methods, Mapping):
        pairs = [(str(label), choice) for label, choice in methods.items()]
    else:
        pairs = [
            (None, choice) for choice in ([methods] if isinstance(methods, Choice) else methods)
        ]
    return [(label, c if isinstance(c, Method) else make_method(c)) for label, c in pairs]


def _with_parameters(
    chosen: list[tuple[str | None, Method]], parameters: Mapping[str, Any], others: set[str]
) -> dict[str, Method]:
    if not chosen:
        raise FusionError("There is nothing to compare; name a method, or leave methods out.")
    known = {name for _, method in chosen for name in describe(type(method))}
    for name in sorted(parameters.keys() - known):
        raise unknown_name("parameter", name, sorted(known | {"methods"} | others - {"method"}))
    contestants: dict[str, Method] = {}
    for label, method in chosen:
        own = describe(type(method))
        method = method.updated({name: v for name, v in parameters.items() if name in own})
        if contestants.setdefault(label or label_of(method), method) != method:
            raise FusionError(f"Two different methods are labelled {label!r}; rename one.")
    return contestants


def _compare(
    fusion: Fusion, methods: Mapping[str, Method], truth: Any, radiance: Any
) -> Comparison:
    runner = runner_of(fusion)
    judge = Judge(fusion, runner, truth, radiance)
    # Files are decoded now, so that the first method does not pay for it.
    refit(fusion, make_method(NEUTRAL_METHOD)).image.pixels.prepare()
    rows: list[Row] = []
    for label, method in methods.items():
        report("Comparing", len(rows), len(methods))
        rows.append(_row(label, fusion, method, judge, runner))
    report("Comparing", len(rows), len(methods))
    if all(row.error for row in rows):
        raise FusionError(rows[0].error)
    sample = f"Measured on {judge.sample}."
    return Comparison(tuple(rows), metrics_for(judge.windows[0]), sample, tuple(judge.originals))


def _row(label: str, prepared: Fusion, method: Method, judge: Judge, runner: Runner) -> Row:
    try:
        fusion = refit(prepared, method)
        values, seconds = timed_run(fusion, judge.boxes, runner, label)
    except FusionError as refusal:
        return Row(label, error=str(refusal))
    metrics, picture = judge.assess(values)
    return Row(label, fusion, metrics, seconds, picture)

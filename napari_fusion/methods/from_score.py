"""Methods that are no more than a score: each source's weight is its share of the scores."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, TypeVar, get_type_hints

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import warn
from napari_fusion.methods import registry
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import FedMethod
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed, fineness, footprint, luminance

F = TypeVar("F", bound=Callable[..., Any])

# Where every score is 0, the sources count alike. Between these, no product leaves float64.
_LEAST, _MOST = 1e-200, 1e200
_STRIP = 32
_FADE = 12  # Pixels. No pyramid hides the step where a source ends, so its weight falls slowly.


def method_from_score(*, reach: int) -> Callable[[F], F]:
    """Return a decorator that makes a method of `score(source, *, typed keywords)`.

    The function gets a tile of one source, 2-D or 3-D, as grey floats in the source's own units,
    and returns a score of 0 or more for each pixel. The weights are the normalised scores. Its
    keywords become the method's settings, and its name, with hyphens, the method's name.

    Parameters
    ----------
    reach
        How many pixels away, at most, a pixel can affect a score. Tiles overlap by this much.
    """
    if isinstance(reach, bool) or not isinstance(reach, Integral) or reach < 0:
        raise FusionError(f"reach must be a whole number of pixels, 0 or more, not {reach!r:.60}.")

    def decorate(score: F) -> F:
        if not inspect.isfunction(score):
            raise FusionError(f"method_from_score takes a function, not {score!r:.60}.")
        kinds, defaults = _settings(score)
        namespace = defaults | {
            "__annotations__": kinds,
            "__doc__": inspect.getdoc(score) or f"Weight each source by {score.__name__}.",
            # Where pickle finds the class, if the function's module can be imported.
            "__module__": score.__module__,
            "__qualname__": f"{score.__qualname__}.method",
            "name": score.__name__.strip("_").replace("_", "-"),
            "_score": staticmethod(score),
            "_reach": int(reach),
        }
        method: Any = type(score.__name__, (_ScoreMethod,), namespace)
        vars(score)["method"] = Method.register(method)
        return score

    return decorate


def _settings(score: Callable[..., Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the types and the defaults of a function's keywords."""
    title, arguments = score.__name__, list(inspect.signature(score).parameters.values())
    if not arguments or arguments[0].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        raise FusionError(f"{title} must take the source as its first argument.")
    kinds, defaults = {}, {}
    for keyword in arguments[1:]:
        name = keyword.name
        registry.check_setting_name(title, name, _ScoreMethod)
        if keyword.annotation is keyword.empty or keyword.default is keyword.empty:
            raise FusionError(
                f"The setting {name} of {title} needs a type and a default, "
                f"as in `{name}: float = 1.0`."
            )
        kinds[name], defaults[name] = keyword.annotation, keyword.default
    try:  # The source's own annotation does not matter, and may name what was never imported.
        holder = type(title, (), {"__annotations__": kinds})
        return get_type_hints(holder, score.__globals__, score.__globals__), defaults
    except NameError as error:
        raise FusionError(f"A setting of {title} has an unknown type: {error}.") from None


@dataclass(frozen=True, kw_only=True)
class _ScoreMethod(FedMethod):
    gives_depth: ClassVar[bool] = True
    _score: ClassVar[Any]
    _reach: ClassVar[int]

    def feed(self, scene: Scene) -> Feed:
        fade = tuple(round(_FADE * scale) * scene.may_miss for scale in fineness(scene))
        return replace(Gaps.of(scene), reach=fade)

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        # The sums are float64, and the function is allowed eight such arrays of its own.
        planes = feed.planes + 2 * (2 * scene.channels + 14)
        return footprint(scene, planes, [max(self._reach, fade) for fade in feed.reach])

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        scene.probe(self._check_reach)
        return _ScoreRule(self, feed, scene.guide, self.needs(scene, feed))

    def _check_reach(self, scene: Scene) -> None:
        """Warn if cutting a strip of the middle source, as a tile would, changes its scores."""
        axis, reach = int(np.argmax(scene.shape)), self._reach
        if scene.shape[axis] < 2 * (reach + _STRIP):
            return
        halves = [_STRIP // 2] * len(scene.shape)
        halves[axis] = reach + _STRIP
        sides = zip(scene.shape, halves, strict=True)
        box = tuple(slice(max(0, n // 2 - half), min(n, n // 2 + half)) for n, half in sides)
        grey = luminance(scene.tile(box).read(scene.count // 2).values, scene.guide)
        whole = np.split(self._scores(grey), [_STRIP + reach], axis)[1]
        cut = np.split(self._scores(np.split(grey, [_STRIP], axis)[1]), [reach], axis)[1]
        if np.abs(cut - whole).max() > 0.01 * whole.max() + _rounding(grey):
            warn(
                f"{type(self).__name__} looks further than its reach of {reach} pixels, so tiles "
                "may show seams; raise its reach, and use nothing of the whole tile, such as max()."
            )

    def _scores(self, grey: np.ndarray) -> np.ndarray:
        title = f"The score function {type(self).__name__}"
        try:
            scores = np.asarray(self._score(grey.astype(float), **asdict(self)))
        except MemoryError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise FusionError(f"{title} failed on a {grey.ndim}-D tile: {cause}") from error
        if scores.shape != grey.shape or scores.dtype.kind not in "biuf":
            raise FusionError(
                f"{title} returned {scores.dtype} of shape {scores.shape} for a tile of shape "
                f"{grey.shape}; return a real number for each pixel."
            )
        scores = scores.astype(float)
        least, most = scores.min(), scores.max()
        if not np.isfinite([least, most]).all():
            raise FusionError(f"{title} returned NaN or infinity; does it divide by 0 when flat?")
        if least < 0 and -least > max(1e-6 * most, _rounding(grey)):
            raise FusionError(
                f"{title} returned a negative score, {least:.3g}; return scores of 0 or more."
            )
        return scores.clip(_LEAST, _MOST, out=scores)


def _rounding(grey: np.ndarray) -> float:
    """Return how far running sums and variances may stray, also below 0, by rounding alone."""
    return 1e-12 * float(np.abs(grey).max()) ** 2


@dataclass
class _ScoreRule(Rule):
    method: _ScoreMethod
    feed: Feed
    guide: tuple[float, ...]
    footprint: Footprint

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        image = np.zeros((len(self.guide), *tile.shape))
        total, best = np.zeros(tile.shape), np.zeros(tile.shape)
        depth, count = np.zeros(tile.shape, np.float32), np.zeros(tile.shape, np.float32)
        for index, (values, claim) in enumerate(self._claims(tile)):
            image += values * claim
            total += claim
            if with_depth:
                depth[claim > best] = index
                np.maximum(best, claim, out=best)
                count += claim > 0
        image /= total
        if not with_depth:
            return Fused(image)
        others = (total - best) / np.maximum(count - 1, 1)
        confidence = (1 - others / best).clip(0, 1) * (count > 1)
        return Fused(image, depth, confidence.astype(np.float32))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        claims, total = np.empty((len(sources), *tile.shape)), np.zeros(tile.shape)
        for index, (_, claim) in enumerate(self._claims(tile)):
            total += claim
            claims[np.equal(sources, index)] = claim
        return np.divide(claims, total, out=claims).astype(np.float32)

    def _claims(self, tile: Tile) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each source's values, and its weight before that is normalised."""
        for values, share in map(self.feed.open(tile), range(tile.count)):
            yield values, self.method._scores(luminance(values, self.guide)) * share

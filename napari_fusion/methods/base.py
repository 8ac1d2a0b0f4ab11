"""The contract between a fusion method and the engine.

A `Method` holds the parameters. Its `plan` looks at a whole `Scene`, through tiled passes that
the engine runs, and returns a `Rule`, which can then fuse any `Tile` by itself. Whatever is
handed to the engine must be picklable, and no result may depend on the size of the tiles.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import Settings, parameter
from napari_fusion.methods import registry

T = TypeVar("T")
M = TypeVar("M", bound="type[Method]")


class Source(NamedTuple):
    """One source within a tile. The arrays are C-contiguous, and the caller's to overwrite."""

    values: np.ndarray  # (channels, *shape), finite; 0 where the source is missing.
    valid: np.ndarray | None  # Booleans of the tile's shape; None if nothing is missing here.
    gain: np.ndarray | None  # The user's multiplier of the weights, >= 0; None for 1.


class Tile(Protocol):
    """A part of a scene with its halo, which is cut off at the scene's border."""

    box: Box  # In the scene, halo included. It starts on multiples of the footprint's step.
    core: Box  # The part that is kept, relative to `box`.
    shape: Shape
    count: int

    def read(self, index: int) -> Source:
        """Read a source. Each call reads anew, so that sources can be streamed."""

    def view(self, index: int) -> Source:
        """Read a source whose values may be as they are stored: of any type, and not to change."""


@dataclass(frozen=True)
class Footprint:
    """What a computation needs of its tiles."""

    reach: Shape  # The halo along each axis.
    step: Shape  # Tile origins are multiples of this.
    bytes_per_pixel: float  # Peak working memory, the sources that it holds included.


class Field(Protocol):
    """A stored array: leading axes, then spatial ones. It may be larger than memory."""

    shape: Shape

    def read(self, box: Box) -> np.ndarray:
        """Return a C-contiguous copy of a spatial box, with all of the leading axes."""


class Scene(Protocol):
    """The sources of one fusion, 2-D or 3-D, on one grid."""

    shape: Shape
    count: int
    channels: int
    colour: bool  # Whether the channels are red, green and blue.
    coloured: tuple[bool, ...]  # Which sources had colour, also if only their luminance is fused.
    numbers: tuple[int, ...]  # What messages call each source; empty if that is its index.
    may_miss: bool  # Whether the user's sources can have missing pixels; False for `over`.
    quantum: float  # The step between stored integers, in the tiles' scale; 0 for floats.
    guide: tuple[float, ...]  # Each channel's share of the luminance that decisions rest on.
    spacing: tuple[float, ...]
    dtype: np.dtype  # Of every tile: float32, or float64 for sources that need it.
    memory: int  # The bytes that one tile may use.

    @property
    def spare(self) -> int:
        """The bytes that a plan may hold, only to save time, in arrays that its passes fill."""

    def tile(self, core: Box, footprint: Footprint | None = None) -> Tile:
        """Return any part of the scene, with the footprint's halo."""

    def probe(self, look: Callable[["Scene"], T]) -> T:
        """Run a quick look at a few small tiles where the pixels are, which may be a cluster."""

    def each(self, look: Callable[[int], T]) -> list[T]:
        """Apply a function to every source's index, in parallel if they are many."""

    def gather(
        self, measure: Callable[[Tile], T], footprint: Footprint, key: Hashable = None
    ) -> list[T]:
        """Measure each tile; their cores cover the scene once.

        The outcome of a pass with a `key` is kept for later plans that give an equal key.
        """

    def derive(
        self,
        compute: Callable[[Tile], tuple[np.ndarray, T]],
        footprint: Footprint,
        leading: Shape,
        factors: Shape,
        key: Hashable = None,
    ) -> tuple[Field, list[T]]:
        """Make a field `factors` times coarser than the scene, and gather in the same read.

        `compute` returns an array of shape (*leading, *ceil(tile.shape / factors)), and its
        measurement. The footprint's step is a multiple of `factors`.
        """

    def over(self, field: Field, factors: Shape) -> "Scene":
        """Return the scene whose sources are a derived field of (count, channels, ...).

        It keeps this scene's `colour` and `guide`, also where the field has more channels.
        """


class Fused(NamedTuple):
    """A fused tile, halo included. The engine rounds, clips and blanks uncovered pixels."""

    image: np.ndarray  # (channels, *shape)
    depth: np.ndarray | None = None
    confidence: np.ndarray | None = None


class Rule(ABC):
    """A method, fitted to a scene."""

    footprint: Footprint
    levels: int = 1  # How many levels `explain` can show.

    @property
    def details(self) -> Mapping[str, Any]:
        """Findings for scripts, such as an energy history."""
        return {}

    @abstractmethod
    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        """Fuse a tile; depth and confidence are needed only `with_depth`."""

    @abstractmethod
    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        """Return one of the method's `maps`, shaped (len(sources), *tile.shape) at any level."""


@dataclass(frozen=True, kw_only=True)
class Method(Settings, ABC):
    """A fusion method's parameters. The first line of its docstring describes it to users.

    To add a method, subclass this with a `name`, typed settings with defaults and a `plan`, and
    decorate it with `Method.register`. `Method.Rule`, `Method.Footprint`, `Method.Fused` and
    `Method.parameter` are the other parts that it needs.
    """

    name: ClassVar[str]
    maps: ClassVar[tuple[str, ...]] = ("weights",)  # What `explain` can show, for each source.
    gives_depth: ClassVar[bool] = False
    needs_unit_range: ClassVar[bool] = False  # Whether tiles are scaled so that white is 1.

    @staticmethod
    def register(method: M) -> M:
        """Make a subclass a frozen dataclass if it is not one, and offer it under its name."""
        if not (isinstance(method, type) and issubclass(method, Method)):
            raise FusionError(f"Only a subclass of Method can be registered, not {method!r:.60}.")
        if "__dataclass_fields__" not in vars(method):
            try:
                dataclass(frozen=True, kw_only=True)(method)
            except (TypeError, ValueError) as error:
                raise FusionError(f"A setting of {method.__name__} is wrong: {error}") from None
        registry.add(method, Method)
        return method

    @property
    def works_alone(self) -> bool:
        """Whether one source is enough, so that a lone volume is that source and not a stack."""
        return False

    def check(self, scene: Scene) -> None:
        """Refuse at once, without reading pixels, a scene that these parameters do not suit."""

    def footprint(self, scene: Scene) -> Footprint:
        """Forecast the rule's footprint without reading pixels. It sets the result's chunks."""
        ndim = len(scene.shape)
        reach = 64 if ndim == 2 else 16
        return Footprint(
            (reach,) * ndim, (8,) * ndim, 8 * (1 + scene.channels) * scene.dtype.itemsize
        )

    def stored_values(self, scene: Scene) -> float:
        """Forecast how many values the coarse pass keeps, for a dry run."""
        reduction = math.prod(self.footprint(scene).step)
        return scene.count * (scene.channels + 1) * math.prod(scene.shape) / reduction

    @abstractmethod
    def plan(self, scene: Scene) -> Rule:
        """Run the passes over the whole scene that fusing its tiles depends on."""

    # Last, so that the annotations above mean the module's names.
    Rule, Footprint, Fused = Rule, Footprint, Fused
    parameter = staticmethod(parameter)

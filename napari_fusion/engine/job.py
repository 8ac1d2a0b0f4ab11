"""One method applied to prepared sources: its plans, and the fusing of any part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_fusion.core.boxes import Box, Shape, absolute, key, relative, shape_of, split
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.sources import Sources
from napari_fusion.engine.arrangement import Arrangement, Position, Sides
from napari_fusion.engine.keeping import KeptTiles
from napari_fusion.engine.loading import (
    ImageField,
    Range,
    SourceLoader,
    opaque_level,
    read_flat,
    working_type,
)
from napari_fusion.engine.mattes import sharp_matte
from napari_fusion.engine.memo import Cache, Memo
from napari_fusion.engine.ordering import plan_in_order
from napari_fusion.engine.ranges import find_range, stated_range
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.scene import LoadedTile, TiledScene
from napari_fusion.engine.staging import decode_all
from napari_fusion.engine.tiling import count_tiles
from napari_fusion.kernels.converting import from_floats
from napari_fusion.methods.base import Fused, Method, Rule
from napari_fusion.methods.retouch import Retouched

_SLICES_PER_CHUNK = 32
_KEPT_SHARE = 0.05


class Workspace:
    """Prepared sources, and what is known of them whatever the method."""

    def __init__(
        self, sources: Sources, arrangement: Arrangement, runner: Runner, tile: int | None
    ) -> None:
        self.sources, self.arrangement, self.runner, self.tile = sources, arrangement, runner, tile
        self.findings = Memo()
        self.overviews = Cache()
        self._scenes = Cache()

    @property
    def value_range(self) -> Range:
        return self.findings.get("range", partial(find_range, self.sources, self.runner))

    def scene(self, position: Position, value_range: Range | None) -> TiledScene:
        make = partial(self._make_scene, position, value_range)
        return self._scenes.get((position, value_range), make)

    def _make_scene(self, position: Position, value_range: Range | None) -> TiledScene:
        sources, arrangement, source = self.sources, self.arrangement, self.sources.images[0]
        colour = arrangement.samples == len(arrangement.guide) == 3
        floats = any(source.dtype.kind == "f" for source in sources.images)
        black, white = value_range or (0.0, 1.0)
        return TiledScene(
            shape=arrangement.shape,
            count=len(sources.images),
            channels=len(arrangement.guide),
            colour=colour,
            coloured=sources.coloured or (colour,) * len(sources.images),
            quantum=float(sources.dtype.kind != "f") / (white - black),
            may_miss=arrangement.has_alpha or floats,
            guide=arrangement.guide,
            spacing=tuple(source.spacing[source.space.index(a)] or 1.0 for a in arrangement.space),
            dtype=working_type(sources.dtype),
            memory=self.runner.tile_memory,
            loader=SourceLoader(sources, arrangement, position, value_range),
            runner=self.runner,
            fixed_tile=self.tile,
            numbers=sources.numbers,
            scenes=arrangement.scenes,
        )


@dataclass(frozen=True)
class LeadIn:
    """What precedes fusing everything, and is not worth doing for a few tiles."""

    inputs: Sequence[Pixels] = ()
    check: Callable[[], None] | None = None


class Job:
    """Fuses parts of the result on demand. Each scene is planned once, when first needed."""

    def __init__(
        self,
        workspace: Workspace,
        method: Method,
        sources: Sources,
        lead_in: LeadIn | None = None,
        rules: Memo | None = None,
        channel_methods: Sequence[Method] = (),
    ) -> None:
        self.workspace, self.method, self.sources = workspace, method, sources
        self.arrangement, self.runner = workspace.arrangement, workspace.runner
        self.lead_in, self.rules = lead_in or LeadIn(), rules or Memo()
        self.wants_depth = False  # Once someone holds the depth, every tile yields it too.
        self.channel_methods = tuple(channel_methods)  # They take the place of `method`.
        self.methods = self.channel_methods or (method,)
        sample = workspace.scene(next(self.arrangement.positions()), None)
        for each in self.methods:
            each.check(sample)
        footprints = (each.footprint(sample) for each in self.methods)
        footprint = max(footprints, key=lambda needs: needs.bytes_per_pixel)
        self.tile = sample.tile_size(footprint)
        self.tile_bytes = sample.tile_bytes(self.tile, footprint)
        self.tiles_per_scene = count_tiles(self.tile, sample.shape)
        samples = math.prod(self.arrangement.lengths(self.arrangement.joined))
        size = self.chunk_pixels * (8 + samples * sources.dtype.itemsize)
        # Tiles that one product has read, and another may ask for.
        self.kept = Cache(max(self.runner.sharing, int(self.runner.memory * _KEPT_SHARE // size)))
        self.shown: KeptTiles | None = None  # While files and a figure are made of it.

    @property
    def chunks(self) -> dict[str, int]:
        """What one task fuses along the axes that are not joined."""
        carried = {a: _SLICES_PER_CHUNK if a in "ZYX" else 1 for a in self.arrangement.carried}
        return carried | dict(zip(self.arrangement.space, self.tile, strict=True))

    @property
    def chunk_pixels(self) -> int:
        return math.prod(min(n, self.arrangement.sizes[axis]) for axis, n in self.chunks.items())

    @property
    def value_range(self) -> Range | None:
        return self.workspace.value_range if self._needs_range else None

    @property
    def _needs_range(self) -> bool:
        return any(method.needs_unit_range for method in self.methods)

    @property
    def known_range(self) -> Range | None:
        """The value range, if the method needs one and no pixels must be read to learn it."""
        if not self._needs_range:
            return None
        return self.workspace.findings.peek("range") or stated_range(self.workspace.sources)

    def method_at(self, position: Position) -> Method:
        if len(self.methods) == 1:
            return self.methods[0]
        return self.methods[position[self.arrangement.carried.index("C")]]

    def scene(self, position: Position) -> TiledScene:
        return self.workspace.scene(position, self._range_at(position))

    def _range_at(self, position: Position) -> Range | None:
        return self.value_range if self.method_at(position).needs_unit_range else None

    def plan(self, position: Position) -> Rule:
        """Return the method's rule for a scene, running its passes if they have not been."""
        return self.rules.get(position, partial(self._make_rule, position))

    def _make_rule(self, position: Position) -> Rule:
        return plan_in_order(self.method_at(position), self.scene(position), self.sources, position)

    def prepare(self) -> None:
        """Do all that fusing everything needs first."""
        self.workspace.findings.get("lead-in", self._lead_in)
        self.plan_all(list(self.arrangement.positions()))

    def _lead_in(self) -> None:
        decode_all(self.lead_in.inputs, self.runner, self.tiles_per_scene)
        if self.lead_in.check is not None:
            self.lead_in.check()

    def plan_all(self, positions: Sequence[Position]) -> None:
        waiting = [position for position in positions if self.rules.peek(position) is None]
        if waiting:
            self.scene(waiting[0])  # The range is found once, with all threads.
        if self.tiles_per_scene == 1 and len(waiting) > 1 and not self.runner.remote:
            self.runner.map(self.plan, waiting, "Planning", self.tile_bytes)
        for position in waiting:
            self.plan(position)

    def fuse(self, sides: Sides, with_depth: bool) -> dict[str, np.ndarray]:
        """Return the "image" within `sides`, with all its channels, and perhaps its maps."""
        arrangement = self.arrangement
        layout = arrangement.carried + arrangement.joined + arrangement.space
        sizes = arrangement.sizes
        whole = {a: slice(0, sizes[a]) if a in arrangement.joined else sides[a] for a in sizes}
        dtype, tint = self.sources.dtype, self.sources.tint
        image = np.empty(shape_of(tuple(whole.values())), working_type(dtype) if tint else dtype)
        scenes = image.transpose([arrangement.axes.index(axis) for axis in layout])
        names = ("depth", "confidence") if with_depth else ()
        maps = {name: np.empty(self._map_shape(sides), np.float32) for name in names}
        for position, index, part, rule, tile in self._tiles(sides):
            fused = rule.fuse(tile, with_depth)
            if with_depth and fused.depth is None:
                fused = _with_heaviest_source(fused, rule, tile)
            opacity, target = tile.opacity(), scenes[key(*index, ..., *part)]
            if self.method.gives_depth and arrangement.has_alpha:
                opacity = sharp_matte(self.scene(position), absolute(tile.core, tile.box), opacity)
            opacity = self._without_holes(opacity, position, tile)
            self._place(fused.image, tile.core, opacity, target, self._range_at(position))
            for name, values in maps.items():
                values[key(*index, *part)] = _blanked(getattr(fused, name)[tile.core], opacity, 0)
        if tint is not None:
            image = from_floats(tint(image, whole), dtype, 0, 1)
        return {name: self._as_map(values) for name, values in maps.items()} | {"image": image}

    def explain(self, sides: Sides, name: str, level: int, sources: range) -> np.ndarray:
        """Return a map within `sides` for some of the sources, which are its first axis."""
        maps = np.empty((len(sources), *self._map_shape(sides)), np.float32)
        extra = 2 * maps.itemsize * len(sources)
        for position, index, part, rule, tile in self._tiles(sides, extra):
            shown = min(level, rule.levels - 1)  # Channels can differ in their methods.
            values = rule.explain(tile, name, shown, sources)[key(..., *tile.core)]
            opacity = self._without_holes(tile.opacity(), position, tile)
            maps[key(slice(None), *index, *part)] = _blanked(values, opacity, 0)
        return self._as_map(maps)

    def _without_holes(
        self, opacity: np.ndarray | None, position: Position, tile: LoadedTile
    ) -> np.ndarray | None:
        """Make a mosaic transparent where it has no field. Its sources are padded there."""
        if (ground := self.sources.ground) is None:
            return opacity
        core = absolute(tile.core, tile.box)
        holes = np.isnan(read_flat(self.arrangement, ground, position, core))
        if not holes.any():
            return opacity
        return ~holes if opacity is None else opacity * ~holes

    def _tiles(
        self, sides: Sides, extra_bytes: int = 0
    ) -> Iterator[tuple[Position, Position, Box, Rule, LoadedTile]]:
        """Yield each tile within `sides`, after its scene's position and its place there."""
        arrangement = self.arrangement
        box = tuple(sides[axis] for axis in arrangement.space)
        starts = [sides[axis].start for axis in arrangement.carried]
        for position in arrangement.positions(sides):
            index = tuple(at - start for at, start in zip(position, starts, strict=True))
            scene, rule = self.scene(position), self._rule(position)
            footprint = rule.footprint
            needed = replace(footprint, bytes_per_pixel=footprint.bytes_per_pixel + extra_bytes)
            fits = scene.tile_bytes(shape_of(box), needed) <= max(scene.memory, self.tile_bytes)
            for core in [box] if fits else split(box, scene.tile_size(needed)):
                yield position, index, relative(core, box), rule, scene.tile(core, footprint)

    def _rule(self, position: Position) -> Rule:
        rule, labels = self.plan(position), self.sources.retouch
        if labels is None:
            return rule
        field = ImageField(labels, self.arrangement, position, self.arrangement.shape)
        return Retouched(rule, field, self.scene(position))

    def _map_shape(self, sides: Sides) -> Shape:
        return shape_of(tuple(sides[a] for a in self.arrangement.carried + self.arrangement.space))

    def _place(
        self,
        fused: np.ndarray,
        core: Box,
        opacity: np.ndarray | None,
        target: np.ndarray,
        value_range: Range | None,
    ) -> None:
        """Write fused channels into `target`, in the sources' scale and with their alpha."""
        joined, blank = self.arrangement.joined, self.sources.blank
        if self.arrangement.has_alpha:
            samples, blank = (slice(None),) * joined.index("S"), 0
            alpha = np.array(1 if opacity is None else opacity, np.float64, ndmin=1)
            target[key(*samples, -1)] = from_floats(
                alpha, target.dtype, 0, opaque_level(target.dtype)
            )
            target = target[key(*samples, slice(-1))]
        black, white = value_range or (0.0, 1.0)
        channels = from_floats(fused, target.dtype, black, white - black)
        for channel, index in zip(channels, np.ndindex(target.shape[: len(joined)]), strict=True):
            target[index] = _blanked(channel[core], opacity, blank)

    def _as_map(self, values: np.ndarray) -> np.ndarray:
        """Give a map, shaped (..., *carried, *space), the order and the C axis of the sources."""
        arrangement = self.arrangement
        layout = arrangement.carried + arrangement.space
        if "C" in arrangement.joined:
            values = np.broadcast_to(values[..., None], (*values.shape, arrangement.sizes["C"]))
            layout += "C"
        lead = values.ndim - len(layout)
        order = [lead + layout.index(axis) for axis in arrangement.map_axes]
        return values.transpose([*range(lead), *order])


def _with_heaviest_source(fused: Fused, rule: Rule, tile: LoadedTile) -> Fused:
    """Stand in for a depth that was promised before a method without one was chosen."""
    depth = rule.explain(tile, "weights", 0, range(tile.count)).argmax(0).astype(np.float32)
    return fused._replace(depth=depth, confidence=np.zeros_like(depth))


def _blanked(values: np.ndarray, opacity: np.ndarray | None, blank: float) -> np.ndarray:
    return values if opacity is None else np.where(opacity > 0, values, values.dtype.type(blank))

"""A grid of files as one image, with the calibration, channels and places that they state."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_fusion.core.arrays import as_pixels
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Position, derived
from napari_fusion.core.progress import warn
from napari_fusion.io.file_grid import FileGrid, Spot, ordered
from napari_fusion.io.frame_files import FrameFile, Frames
from napari_fusion.io.patterns import Naming
from napari_fusion.io.units import in_unit
from napari_fusion.io.views import stacked_as

_SAME_SIZE = 0.005  # Pixel sizes are often rounded.
_SAME_STEP = 0.05  # Stages are not exact.

Heights = tuple[float, ...] | None


def assemble(frames: Frames, grid: FileGrid, naming: Naming) -> Image:
    """Stack the files, with the metadata of a middle one, which alignment holds still."""
    first = [name for name in grid.planes[_fullest(grid, grid.spots[0])] if name]
    model = _with_usual_pixel_size(frames, first[len(first) // 2])
    sizes = {"P": len(grid.spots), "T": len(grid.times), "C": len(grid.channels), "Z": grid.depth}
    sizes = {axis: length for axis, length in sizes.items() if length > 1}
    if not sizes and "Z" not in model.axes:
        sizes = {"Z": 1}
    if twice := set(sizes) & set(model.axes):
        raise FusionError(
            f"{first[0]} has a {min(twice)} axis both inside and in its name; give a pattern "
            "that leaves it out (pattern= or --pattern)."
        )
    blank = as_pixels(np.broadcast_to(model.dtype.type(0), model.shape))
    names = [name for scene in grid.scenes for name in grid.filled(scene)]
    pixels = [frames[name].image.pixels if name else blank for name in names]
    paths = (p for name in dict.fromkeys(names) if name for p in frames[name].image.metadata.paths)
    stack = derived(
        model,
        stacked_as(pixels, list(sizes.values())),
        "".join(sizes) + model.axes,
        paths=tuple(paths),
        recipe=None,
    )
    if "C" not in model.axes:
        stack = _with_channels(stack, frames, grid)
    if "T" in sizes:
        stack = derived(stack, time_step=_time_step(frames, grid))
    heights: dict[Spot, Heights] = {}
    if "Z" in sizes:
        stack, heights = _with_heights(stack, frames, grid, naming)
    return stack if "P" in model.axes else _with_positions(stack, frames, grid, heights)


def _fullest(grid: FileGrid, spot: Spot) -> Any:
    scenes = ((spot, time, channel) for time in grid.times for channel in grid.channels)
    return max(scenes, key=lambda scene: sum(map(bool, grid.planes[scene])))


def _with_usual_pixel_size(frames: Frames, wanted: str) -> Image:
    """Return a frame's image with the calibration that most frames state."""
    sizes = {
        name: tuple(map(in_unit, frame.image.spacing, frame.image.units, ("µm",) * 3))
        for name, frame in frames.items()
        if frame.image.units[-1]
    }
    image = frames[wanted].image
    if not sizes:
        return image
    usual = Counter(sizes.values()).most_common(1)[0][0]
    model = next(name for name, size in sizes.items() if size == usual)
    for size, name in {size: name for name, size in sizes.items()}.items():
        if not np.allclose(size, usual, rtol=_SAME_SIZE, atol=0):
            warn(
                f"{name} states a spacing of {_in_words(size)}, but {model} one of "
                f"{_in_words(usual)}, which is used; check that the files belong together."
            )
            break
    if sizes.get(wanted) == usual:
        return image
    return derived(image, affine=frames[model].image.affine, units=frames[model].image.units)


def _in_words(size: Sequence[float]) -> str:
    return " × ".join(f"{side:.4g}" for side in size) + " µm"


def _with_channels(stack: Image, frames: Frames, grid: FileGrid) -> Image:
    found: dict[Any, FrameFile] = {}
    for (_, _, channel), names in grid.planes.items():
        if channel not in found and any(names):
            found[channel] = frames[next(filter(None, names))]
    models = [found[channel] for channel in grid.channels]
    names = [
        channel if isinstance(channel, str) else frame.channel or ""
        for channel, frame in zip(grid.channels, models, strict=True)
    ]
    if any(names):  # Several channels may have been taken with one setting of the light.
        names = [
            name if name and names.count(name) == 1 else f"{name or 'Channel'} ({channel})"
            for name, channel in zip(names, grid.channels, strict=True)
        ]
    known = [frame.image.metadata for frame in models]

    def each(values: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
        return tuple(own[0] if own else None for own in values) if any(map(any, values)) else ()

    return derived(
        stack,
        channel_names=names if any(names) else (),
        channel_colours=each([own.channel_colours for own in known]),
        channel_modes=each([own.channel_modes for own in known]),
        acquisition=replace(
            stack.metadata.acquisition,
            excitations=each([own.acquisition.excitations for own in known]),
            emissions=each([own.acquisition.emissions for own in known]),
        ),
    )


def _time_step(frames: Frames, grid: FileGrid) -> float | None:
    firsts = [grid.planes[grid.spots[0], time, grid.channels[0]][0] for time in grid.times]
    moments: list[Any] = [frames[name].seconds if name else None for name in firsts]
    return None if None in moments else float(np.median(np.diff(moments))) or None


def _with_heights(
    stack: Image, frames: Frames, grid: FileGrid, naming: Naming
) -> tuple[Image, dict[Spot, Heights]]:
    """Take the z-step from the planes' heights, or else from a step that the files state."""
    stated = [frame for frame in frames.values() if frame.z_step and frame.z_unit]
    units = [stack.units[-1], naming.z_unit, *(frame.z_unit for frame in frames.values())]
    unit = next((unit for unit in units if unit), None)
    steps = Counter(in_unit(frame.z_step or 0, frame.z_unit, unit) for frame in stated)
    step = steps.most_common(1)[0][0] if steps else None
    heights = {spot: _heights(frames, grid, spot, naming, unit) for spot in grid.spots}
    moves = [move for own in heights.values() if own for move in np.diff(own)]
    if moves:
        found = float(f"{np.median(np.abs(moves)):.6g}") or float(np.abs(moves).mean())
        # ImageJ's 1 is what it reads where a file states no step.
        if step not in (None, 1) and not np.isclose(step or 0, found, rtol=_SAME_STEP):
            warn(
                f"The frames state a z-step of {step:.4g} {unit}, but their heights are "
                f"{found:.4g} {unit} apart, which is used; give --z-step if that is wrong."
            )
        step = found
    elif step and not np.allclose(list(steps), step, rtol=_SAME_STEP):
        warn(
            f"The frames state z-steps from {min(steps):.4g} to {max(steps):.4g} {unit}, of which "
            f"{step:.4g} is used; give --z-step if that is wrong."
        )
    if not step:
        return stack, {}
    heights = {
        spot: own and own + own[-1:] * (grid.depth - len(own)) for spot, own in heights.items()
    }
    first, affine = heights[grid.spots[0]], stack.affine.copy()
    affine[0, 0], affine[0, -1] = step, first[0] if first else 0
    stack = derived(stack, affine=affine, units=(unit, *stack.units[1:]), positions=())
    return derived(stack, z_positions=first), heights


def _heights(
    frames: Frames, grid: FileGrid, spot: Spot, naming: Naming, unit: str | None
) -> Heights:
    """Return the heights of a position's planes: as the files record them, or as they are named."""
    own = [frames[name] if name else None for name in grid.planes[_fullest(grid, spot)]]
    known = {
        index: in_unit(frame.height, frame.z_unit, unit)
        for index, frame in enumerate(own)
        if frame and frame.height is not None
    }
    named = None
    if naming.z_unit and None not in grid.levels[spot]:
        named = tuple(float(in_unit(z, naming.z_unit, unit)) for z in grid.levels[spot])
    # A stage that did not do the focusing records one height for all planes.
    if len(known) < sum(map(bool, own)) or len(set(known.values())) < 2:
        return named
    recorded = np.interp(range(len(own)), list(known), list(known.values()))
    if named and not np.isclose(np.ptp(named), np.ptp(recorded), rtol=_SAME_STEP):
        warn(
            f"The frames' names span {np.ptp(named):.4g} {unit}, but the heights in the files "
            f"{np.ptp(recorded):.4g} {unit}, which are used; give --z-step if that is wrong."
        )
    return tuple(recorded.tolist())


def _with_positions(
    stack: Image, frames: Frames, grid: FileGrid, heights: Mapping[Spot, Heights]
) -> Image:
    rows, columns, fields = (
        {value: index for index, value in enumerate(_ranked(grid, key))} for key in (1, 2, 3)
    )
    stated: dict[Spot, FrameFile] = {}
    depths = {spot: len(levels) for spot, levels in grid.levels.items()}
    for (spot, _, _), names in grid.planes.items():
        for name in filter(None, names):
            if spot not in stated or None in stated[spot].stage:
                stated[spot] = frames[name]
            depths[spot] = max(depths[spot], _planes_in(frames[name].image))
    positions = []
    for spot in grid.spots:
        frame, own, (well, row, column, field) = stated[spot], heights.get(spot), spot
        inner = (frame.image.metadata.positions or (Position(),))[0]
        z = own[0] if own else inner.origin[0] if "Z" in frame.image.axes else None
        if frame.first_plane is not None and "Z" in stack.axes:
            z = frame.first_plane * stack.spacing[0]
        y, x = (
            start if start is None else in_unit(start, frame.image.units[-1], stack.units[-1])
            for start in frame.stage
        )
        positions.append(
            Position(
                origin=(z, y, x),
                z_positions=own or frame.image.metadata.z_positions,
                planes=depths[spot] if depths[spot] < stack.sizes.get("Z", 1) else None,
                cell=inner.cell if row is None and column is None else (rows[row], columns[column]),
                well=inner.well if well is None else str(well),
                field=inner.field if well is None else fields[field],
            )
        )
    affine = stack.affine.copy()
    for axis, start in enumerate(positions[0].origin[-len(stack.space) :]):
        affine[axis, -1] = affine[axis, -1] if start is None else start
    is_named = any(spot[:-1] != (None,) * 3 or isinstance(spot[-1], str) for spot in grid.spots)
    return derived(
        stack,
        affine=affine,
        z_positions=positions[0].z_positions if "Z" in stack.axes else None,
        positions=tuple(positions) if set(positions) != {Position()} else (),
        position_names=tuple(map(grid.name_of, grid.spots)) if is_named else (),
    )


def _planes_in(image: Image) -> int:
    """Return how many planes a file holds, without those that are repeated."""
    return (image.metadata.positions or (Position(),))[0].planes or image.sizes.get("Z", 1)


def _ranked(grid: FileGrid, key: int) -> list[Any]:
    return ordered(spot[key] for spot in grid.spots)

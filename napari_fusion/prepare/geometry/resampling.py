"""Lazy resampling from world coordinates."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from napari_fusion.core.boxes import Box, relative, shape_of
from napari_fusion.core.image import AXES, Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.prepare.geometry.grids import Grid, apply, corners

# A box is halved until it needs no more of the source: a tile of a coarse grid, or an oblique
# plane, can span far more voxels than it has.
_MAX_SOURCE_VOXELS = 2**23


class Floats(View):
    """Pixels as floats. With `alpha`, the last sample goes, and NaN marks where it was 0."""

    def __init__(self, source: Pixels, alpha: bool) -> None:
        shape = (*source.shape[:-1], source.shape[-1] - alpha)
        super().__init__(source, shape, np.result_type(source.dtype, np.float32))
        self.alpha = alpha

    def read(self, box: Box) -> np.ndarray:
        if not self.alpha:
            return self.source.read(box).astype(self.dtype, copy=False)
        samples = self.source.read((*box[:-1], slice(0, self.source.shape[-1])))
        return np.where(samples[..., -1:] == 0, np.nan, samples[..., box[-1]].astype(self.dtype))

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return Floats(self.source.reduced(factors), self.alpha)


class Repeated(View):
    """Pixels repeated along new axes; `kept` says which axes are the source's."""

    def __init__(self, source: Pixels, shape: Sequence[int], kept: Sequence[bool]) -> None:
        chunks = iter(source.chunks)
        super().__init__(source, shape, chunks=[next(chunks) if keep else 1 for keep in kept])
        self.kept = tuple(kept)

    def read(self, box: Box) -> np.ndarray:
        values = self.source.read(tuple(s for s, keep in zip(box, self.kept, strict=True) if keep))
        spread = tuple(slice(None) if keep else np.newaxis for keep in self.kept)
        return np.broadcast_to(values[spread], shape_of(box))


class Resampled(View):
    """Float pixels on another grid, along the axes from `first` on that `matrix` maps."""

    def __init__(
        self,
        source: Pixels,
        first: int,
        matrix: np.ndarray,
        shape: Sequence[int],
        nearest: bool,
        fill: float,
    ) -> None:
        self.space = slice(first, first + len(shape))
        self.matrix, self.nearest, self.fill = matrix, nearest, fill
        steps = matrix[:-1, :-1]
        lengths, chunks = list(source.shape), list(source.chunks)
        lengths[self.space] = shape
        if max(chunks[self.space]) > 1:
            spans = np.abs(np.linalg.inv(steps)) * chunks[self.space]
            chunks[self.space] = np.rint(spans.max(axis=1))
        super().__init__(source, lengths, chunks=chunks)
        # A voxel is taken to be blurred by half its width, and gets what a wider one has more.
        widths = np.linalg.norm(steps, axis=1)
        self.sigmas = np.sqrt(np.maximum(widths**2 - 1, 0)) / 2 * (widths > 1.1) * (not nearest)

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(shape_of(box), self.dtype)
        pending = [box]
        while pending:
            checkpoint()
            part = pending.pop()
            needed = self._needed(part)
            longest = self.space.start + int(np.argmax(shape_of(part[self.space])))
            side = part[longest]
            if math.prod(shape_of(needed)) > _MAX_SOURCE_VOXELS and side.stop - side.start > 1:
                middle = (side.start + side.stop) // 2
                for half in (slice(side.start, middle), slice(middle, side.stop)):
                    pending.append((*part[:longest], half, *part[longest + 1 :]))
            else:
                self._sample(part, needed, result[relative(part, box)])
        return result

    def _needed(self, box: Box) -> Box:
        from napari_fusion.kernels.filters import gaussian_radius

        sides = box[self.space]
        points = apply(self.matrix, corners(shape_of(sides)) + [side.start for side in sides])
        halo = np.array([gaussian_radius(sigma) for sigma in self.sigmas])
        shape = self.source.shape[self.space]
        # The margin is for rounding, which differs in the kernel.
        starts = np.clip(np.floor(points.min(axis=0) - 1e-6) - halo, 0, shape)
        stops = np.clip(np.floor(points.max(axis=0) + 1e-6) + 2 + halo, 0, shape)
        needed = list(box)
        needed[self.space] = [slice(int(a), int(b)) for a, b in zip(starts, stops, strict=True)]
        return tuple(needed)

    def _sample(self, box: Box, needed: Box, result: np.ndarray) -> None:
        from napari_fusion.kernels.filters import as_floats
        from napari_fusion.kernels.resampling import resample

        if 0 in shape_of(needed):
            result[...] = self.fill
            return
        count = len(self.sigmas)
        matrix = np.eye(4)
        matrix[-count - 1 :, -count - 1 :] = self.matrix
        source_start, start = (
            np.array([0] * (3 - count) + [side.start for side in sides[self.space]])
            for sides in (needed, box)
        )
        source_shape = np.array((1,) * (3 - count) + self.source.shape[self.space])
        axes, last = range(self.ndim)[self.space], range(-count, 0)
        values = np.moveaxis(self.source.read(needed), axes, last)
        results = np.moveaxis(result, axes, last)
        for index in np.ndindex(values.shape[:-count]):
            source = _blurred(values[index], self.sigmas) if self.sigmas.any() else values[index]
            source, target = (np.array(a, ndmin=3, copy=None) for a in (source, results[index]))
            out = target if target.flags.c_contiguous else np.empty(target.shape, self.dtype)
            resample(
                as_floats(source),
                source_start,
                source_shape,
                matrix,
                start,
                self.nearest,
                self.fill,
                out,
            )
            if out is not target:
                target[...] = out


def _blurred(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    from napari_fusion.kernels.filters import gaussian

    missing = np.isnan(values)
    if not missing.any():
        return gaussian(values, tuple(sigmas))
    total = gaussian(np.where(missing, 0, values), tuple(sigmas))
    cover = gaussian(~missing, tuple(sigmas))
    return np.divide(total, cover, out=np.full_like(total, np.nan), where=cover >= 0.5)


def has_alpha(image: Image) -> bool:
    return image.sizes.get("S") in (2, 4)


def as_floats(image: Image) -> Image:
    """Return the image, whose axes are in the usual order, with NaN as its mark of the missing."""
    if image.dtype in (np.float32, np.float64) and not has_alpha(image):
        return image
    return derived(image, Floats(image.pixels, has_alpha(image)))


def resampled(image: Image, grid: Grid, *, nearest: bool = False, fill: float = np.nan) -> Image:
    """Return the image, whose axes are in the usual order, as floats on `grid`."""
    image, own = as_floats(image), Grid.of(image)
    pixels = image.pixels
    if not grid.matches(own):
        first = image.axes.index(image.space)
        pixels = Resampled(pixels, first, grid.indices_in(own), grid.shape, nearest, float(fill))
    return derived(image, pixels, affine=grid.affine, z_positions=None)


def repeated(image: Image, sizes: Mapping[str, int]) -> Image:
    """Return the image repeated along those of the axes that it lacks."""
    lengths = {**sizes, **image.sizes}
    axes = "".join(axis for axis in AXES if axis in lengths)
    if axes == image.axes:
        return image
    kept = [axis in image.axes for axis in axes]
    return derived(image, Repeated(image.pixels, [lengths[axis] for axis in axes], kept), axes)

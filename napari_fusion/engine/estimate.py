"""What a run will take, worked out without reading pixels."""

import math
from dataclasses import dataclass

from napari_fusion.engine.job import Job
from napari_fusion.engine.loading import working_type
from napari_fusion.engine.runner import STORAGE_SHARE, TILE_SHARE
from napari_fusion.engine.staging import DECODING_COPIES, DecodedOnce, chunk_bytes

_USUAL_SHARE = 0.6  # A footprint is a bound; about this much of it is in use at the peak.


@dataclass(frozen=True)
class Estimate:
    """What a run will take. Sizes are in bytes, uncompressed."""

    tile: tuple[int, ...]
    tiles: int
    workers: int
    budget: int
    memory: int  # The expected peak of working memory.
    temporary: int  # Scratch space for decoded files, the coarse pass and a figure's tiles.
    output: int


def estimate(job: Job) -> Estimate:
    arrangement, runner, sources = job.arrangement, job.runner, job.sources
    tiles = job.tiles_per_scene * arrangement.scenes
    at_once = max(1, min(tiles, runner.sharing, int(runner.memory * TILE_SHARE // job.tile_bytes)))
    staged = [pixels for pixels in job.lead_in.inputs if isinstance(pixels, DecodedOnce)]
    on_disk = sum(p.disk_bytes for p in staged if p.is_worth_copying(job.tiles_per_scene))
    held = sum(pixels.memory_bytes for pixels in staged)

    scene = job.workspace.scene(next(arrangement.positions()), None)
    values = job.method.stored_values(scene) * arrangement.scenes
    coarse = int(values * working_type(sources.dtype).itemsize)
    allowance = int(runner.memory * STORAGE_SHARE)
    for size in (coarse, job.shown.nbytes if job.shown else 0):
        if held + size <= allowance:
            held += size
        else:
            on_disk += size
    samples = 3 if sources.tint is not None else 1
    fusing = int(at_once * job.tile_bytes * _USUAL_SHARE) + min(held, allowance)
    # Large chunks are decoded before the tiles are fused, as many at once as there is room for.
    chunk = DECODING_COPIES * max((chunk_bytes(p.source) for p in staged if p.always), default=0)
    decoding = max(chunk, min(chunk * runner.sharing, allowance))
    return Estimate(
        tile=tuple(map(min, job.tile, arrangement.shape)),
        tiles=tiles,
        workers=runner.workers,
        budget=runner.memory,
        memory=max(fusing, decoding),
        temporary=on_disk,
        output=math.prod(arrangement.sizes.values()) * samples * sources.dtype.itemsize,
    )

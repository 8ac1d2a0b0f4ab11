"""Running a method against the clock, without the cost of its first use."""

import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.variants import afresh, excerpt
from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import transposed
from napari_fusion.core.progress import held_messages
from napari_fusion.engine.runner import Runner
from napari_fusion.quality.sampling import collect

_WARM_UP_SIDES = {"P": 1, "T": 1, "Z": 16, "Y": 64, "X": 64}


def timed_run(
    fusion: Fusion, boxes: Sequence[Box], runner: Runner, label: str
) -> tuple[list[np.ndarray], float]:
    """Fuse everything; return the values in `boxes`, and the seconds that it took."""
    from numba.core.event import install_recorder

    def run() -> tuple[list[np.ndarray], float]:
        start = time.perf_counter()
        kept = collect(transposed(afresh(fusion).image), boxes, runner, label, every_tile=True)
        return kept, time.perf_counter() - start

    _warm_up(fusion)
    with install_recorder("numba:compiler_lock") as compilations:
        outcome = run()
    # The whole image may need a kernel that its corner did not.
    return run() if compilations.buffer else outcome


def _warm_up(fusion: Fusion) -> None:
    sizes = fusion.sources.images[0].sizes
    corner = {a: slice(0, min(sizes[a], side)) for a, side in _WARM_UP_SIDES.items() if a in sizes}
    # A corner may lack room for the method's levels.
    with held_messages(), suppress(FusionError):
        np.asarray(excerpt(fusion, corner).image)

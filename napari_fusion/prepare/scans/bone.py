"""Which of the sources are CTs, and at which of their values bone begins."""

import re
import threading
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.prepare.scans.identity import MRI_CONTRASTS, label, modality_of, words_of
from napari_fusion.prepare.scans.windows import (
    Limits,
    VoxelSample,
    holds_hounsfield_units,
    sample_voxels,
)

Ramp = tuple[float, float]

# Clear of soft tissue and its noise, and below all but the most porous bone.
_BONE_HU = (150.0, 250.0)
# Where a window has turned bone white, as shares of white. Dense brain reaches 0.75.
_NEAR_WHITE = (0.8, 0.95)
_LEAST_WHITE = 0.04  # Of the body. A skull is about 0.2, and an MRI's fat under 0.01.


class BoneLevels:
    """`Sources.bone_levels`: measured and explained once, when a method first asks."""

    def __init__(
        self,
        images: Sequence[Image],
        limits: Sequence[Limits],
        fused: Sequence[int],
        stated: int | None,
    ) -> None:
        if stated is not None and stated - 1 not in fused:
            raise FusionError(f"ct_source is {stated}, but no such source is fused; count from 1.")
        self._images, self._limits, self._fused, self._stated = images, limits, fused, stated
        self._levels: list[Ramp | None] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __call__(self) -> list[Ramp | None]:
        with self._lock:
            if self._levels is None:
                ramps = self._ramps() if len(self._fused) > 1 else {}
                self._levels = [self._in_window(index, ramps.get(index)) for index in self._fused]
            return self._levels

    def _ramps(self) -> dict[int, Ramp]:
        """Return each CT's ramp in its own values, and say what will be done."""
        images = self._images
        sample = cache(lambda index: sample_voxels([images[index]], None))
        asked = self._fused if self._stated is None else [self._stated - 1]
        in_units = [i for i in asked if holds_hounsfield_units(images[i], partial(sample, i))]
        cts = in_units or [i for i in asked if self._stated or modality_of(images[i]) == "CT"]
        unknown = [index for index in self._fused if modality_of(images[index]) is None]
        cts = cts or _clearly_whitest({index: _white_share(sample(index)) for index in unknown})
        cts = cts or [index for index in unknown if _is_named_ct(images[index])]
        if 0 < len(cts) < len(self._fused):
            names = " and ".join(label(images[index], index) for index in cts)
            progress.note(f"Taking bone from {names}, and soft tissue from the rest")
            return {i: _BONE_HU if i in in_units else _ramp_of_picture(sample(i)) for i in cts}
        mean = "so the result is the sources' mean"
        if cts:
            progress.note(f"All sources are CTs, {mean}")
        elif all(_is_named_mri(images[index]) for index in unknown):
            progress.note(
                f"No source is a CT, {mean}; the preset multi-contrast shows each in colour"
            )
        else:
            progress.warn(
                f"No source is recognised as a CT, {mean}. If one is, give its number with "
                "--set ct_source=N; for MRI contrasts, use the preset multi-contrast."
            )
        return {}

    def _in_window(self, index: int, ramp: Ramp | None) -> Ramp | None:
        if ramp is None or not self._limits:
            return ramp
        black, white = self._limits[index]()
        low, high = ((level - black) / (white - black) for level in ramp)
        if high > 1:  # The window hides where bone begins, so its white stands for bone.
            return min(low, 1 - min((high - low) / 5, 0.05)), 1.0
        return max(low, 0.0), max(high, 0.01)


def _is_named_ct(image: Image) -> bool:
    return "ct" in words_of(image) and not _is_named_mri(image)


def _is_named_mri(image: Image) -> bool:
    return any(re.fullmatch(f"mri?|{MRI_CONTRASTS}", word) for word in words_of(image))


def _body(sample: VoxelSample) -> np.ndarray:
    """Return the values above the background, as shares of the way from the least to the most."""
    values = (sample.values - sample.least) / (sample.most - sample.least or 1)
    return values[values > 0.08]


def _white_share(sample: VoxelSample) -> float:
    body = _body(sample)
    share = float(np.mean(body > 0.98)) if body.size else 0.0
    return share if share < 0.9 else 0.0  # A mask, or a flat picture.


def _clearly_whitest(shares: dict[int, float]) -> list[int]:
    """In a CT that was windowed for soft tissue, bone is a plateau of white. An MRI has none."""
    whitest = max(shares.values(), default=0)
    rivals = [index for index, share in shares.items() if share > whitest / 4]
    return rivals if whitest > _LEAST_WHITE and len(rivals) == 1 else []


def _ramp_of_picture(sample: VoxelSample) -> Ramp:
    """Find where bone begins in a CT whose Hounsfield units are lost."""
    (low, high), body = _NEAR_WHITE, _body(sample)
    if body.size and _white_share(sample) <= _LEAST_WHITE:
        # In a wide window, soft tissue is one narrow peak, and bone begins just above it.
        soft = float(np.median(body))
        gap = max(4 * float(np.median(np.abs(body - soft))), 0.06)
        low, high = min(soft + gap, low), min(soft + gap + 0.05, high)
    span = sample.most - sample.least or 1
    return sample.least + low * span, sample.least + high * span

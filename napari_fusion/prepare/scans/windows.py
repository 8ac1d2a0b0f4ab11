"""Intensity windows: which values of a source become black and white."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from napari_fusion import progress
from napari_fusion.boxes import Box, split, whole
from napari_fusion.errors import FusionError
from napari_fusion.image import Image, derived
from napari_fusion.io.medical.scan import EMISSION_MODALITIES, HOUNSFIELD
from napari_fusion.pixels import Pixels, View
from napari_fusion.prepare.scans.resampling import as_floats

if TYPE_CHECKING:
    from napari_fusion.engine.runner import Runner

# Level and width, in Hounsfield units.
CT_WINDOWS = {
    "brain": (40, 80),
    "soft-tissue": (40, 400),
    "bone": (400, 1800),
    "lung": (-600, 1500),
}
_AUTOMATIC_CT_WINDOW = "bone"
_SAMPLE_VOXELS = 2**21
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"


@dataclass(frozen=True)
class Window:
    """A window as the user stated it."""

    kind: Literal["auto", "hounsfield", "values", "percentiles"]
    low: float = 0
    high: float = 100


def parse_window(spec: str) -> Window:
    text = spec.strip().lower().replace("−", "-")
    name = re.sub(r"[ _]", "-", text)
    if name in ("", "auto"):
        return Window("auto")
    if name == "full":
        return Window("percentiles")
    if name in CT_WINDOWS:
        return Window("hounsfield", *_ends(*CT_WINDOWS[name]))
    if found := re.fullmatch(f"{_NUMBER}/{_NUMBER}", text):
        window = Window("values", *_ends(*map(float, found.groups())))
    elif found := re.fullmatch(f"{_NUMBER}:{_NUMBER}", text):
        window = Window("values", float(found[1]), float(found[2]))
    elif found := re.fullmatch(rf"{_NUMBER}%\s*:{_NUMBER}%", text):
        window = Window("percentiles", float(found[1]), float(found[2]))
        if window.low < 0 or window.high > 100:
            raise FusionError(f"The window {spec!r:.60} must have percentiles from 0 to 100.")
    else:
        raise FusionError(
            f"{spec!r:.60} is not a window; give auto, full, {', '.join(CT_WINDOWS)}, LEVEL/WIDTH "
            "as in 40/400, LOW:HIGH as in 0:800, or percentiles as in 1%:99%."
        )
    if not (window.high - window.low > 1e-30 and max(-window.low, window.high) < 1e30):
        raise FusionError(f"The window {spec!r:.60} must have a finite width above 0.")
    return window


def window_of_limits(low: float, high: float) -> str:
    """Return the window that a layer's contrast limits show."""
    return f"{float(low):.9g}:{float(high):.9g}"


def _ends(level: float, width: float) -> tuple[float, float]:
    return level - width / 2, level + width / 2


class Limits:
    """One window's black and white for some images, measured when they are first needed."""

    def __init__(
        self, window: Window, images: Sequence[Image], runner: Runner | None, label: str = ""
    ) -> None:
        self._window, self._images, self._runner, self._label = window, images, runner, label
        self._values: tuple[float, float] | None = None
        self._lock = threading.Lock()

    def __call__(self) -> tuple[float, float]:
        with self._lock:
            if self._values is None:
                self._values = low, high = _measure(self._window, self._images, self._runner)
                if self._label:
                    unit = self._images[0].metadata.value_unit or ""
                    progress.note(f"{self._label}: window {low:.4g} to {high:.4g} {unit}".strip())
            return self._values

    def __reduce__(self) -> tuple[Any, ...]:
        return Limits, (Window("values", *self()), (), None)


class Windowed(View):
    """Pixels scaled and clipped to 0..1."""

    def __init__(self, source: Pixels, limits: Limits) -> None:
        super().__init__(source, dtype=np.float32)
        self.limits = limits

    def prepare(self) -> None:
        super().prepare()
        self.limits()

    def read(self, box: Box) -> np.ndarray:
        low, high = self.limits()
        values = np.subtract(self.source.read(box), low, order="C")
        values /= high - low
        return np.clip(values, 0, 1, out=values).astype(np.float32, copy=False)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return Windowed(self.source.reduced(factors), self.limits)


def windowed(image: Image, limits: Limits) -> Image:
    pixels = Windowed(as_floats(image).pixels, limits)
    return derived(image, pixels, value_range=(0.0, 1.0), value_unit=None)


def assign_windows(specs: Sequence[str], images: Sequence[Image]) -> list[Window]:
    """Return each source's window. Those that were given none get the automatic one."""
    windows = [parse_window(spec) for spec in specs]
    if len(windows) > len(images):
        raise FusionError(
            f"There are {len(windows)} windows for {len(images)} sources; give one for each."
        )
    if len(windows) == 1 and not any(image.metadata.scan for image in images):
        return windows * len(images)
    if len(windows) == 1 and windows[0].kind == "hounsfield":
        takers = [holds_hounsfield_units(image) for image in images]
        if any(takers):
            return [windows[0] if takes else Window("auto") for takes in takers]
    return windows + [Window("auto")] * (len(images) - len(windows))


def holds_hounsfield_units(image: Image, sample: np.ndarray | None = None) -> bool:
    """Say so from the header or, where it is silent, from the air in the picture."""
    scan, unit = image.metadata.scan, image.metadata.value_unit
    if unit is not None or (scan is not None and scan.modality not in (None, "CT")):
        return unit == HOUNSFIELD
    if image.dtype.kind in "ub":
        return False
    values = sample_values([image], None) if sample is None else sample
    if not values.size:
        return False
    # Air is near -1000, padding is at most 3024 below that, and no CT is centred on 0.
    low, high = values.min(), np.percentile(values, 99)
    is_air = np.mean((values > -1100) & (values < -900)) > 0.01
    return bool(low < -900 and is_air and high < 3100) or bool(
        scan is not None and scan.modality == "CT" and low < -50
    )


def _measure(window: Window, images: Sequence[Image], runner: Runner | None) -> tuple[float, float]:
    if window.kind in ("values", "hounsfield"):
        return window.low, window.high
    first = images[0]
    scan = first.metadata.scan
    if window.kind == "auto" and first.metadata.value_unit == HOUNSFIELD:
        return _ends(*CT_WINDOWS[_AUTOMATIC_CT_WINDOW])
    if window.kind == "auto" and scan is None and first.dtype == np.uint8:
        return 0.0, 255.0  # A picture that was windowed for display.
    values = sample_values(images, runner)
    if not values.size:
        return 0.0, 1.0
    least, most = float(values.min()), float(values.max())
    if window.kind == "percentiles":
        low, high = np.percentile(values, [window.low, window.high])
    elif holds_hounsfield_units(first, values):
        low, high = _ends(*CT_WINDOWS[_AUTOMATIC_CT_WINDOW])
    elif (scan is None or first.metadata.recipe) and least >= 0 and most <= 1:
        low, high = 0, 1
    else:
        # White comes from the voxels above black, so that empty surroundings do not move it.
        emits = scan is not None and scan.modality in EMISSION_MODALITIES
        low = 0 if emits else np.percentile(values, 0.5)
        high = np.percentile(values[values > low], 99.9 if emits else 99.5) if most > low else low
    for ends in ((low, high), (least, most), (min(least, 0), max(most, 0))):
        if ends[0] < ends[1]:
            return float(ends[0]), float(ends[1])
    return 0.0, 1.0


def sample_values(images: Sequence[Image], runner: Runner | None) -> np.ndarray:
    """Return the finite values on a lattice through the images, and their extremes."""
    stride = (sum(image.pixels.size for image in images) / _SAMPLE_VOXELS) ** (
        1 / len(images[0].space)
    )
    parts = []
    for image in images:
        pixels = as_floats(image).pixels
        pixels.prepare()
        strides = [math.ceil(stride) if axis in image.space else 1 for axis in image.axes]
        sample = partial(_sample_box, pixels, strides)
        boxes = list(split(whole(pixels.shape), pixels.blocks))
        if runner is None:
            parts += [sample(box) for box in boxes]
        else:
            cost = 3 * math.prod(pixels.blocks) * pixels.dtype.itemsize
            parts += runner.map(sample, boxes, "Measuring the window", cost)
    values = np.concatenate([values for values, _ in parts])
    if stride > 1:
        extremes = np.concatenate([extremes for _, extremes in parts])
        values = np.append(values, [np.fmin.reduce(extremes), np.fmax.reduce(extremes)])
    return values[np.isfinite(values)]


def _sample_box(pixels: Pixels, strides: Sequence[int], box: Box) -> tuple[np.ndarray, list[float]]:
    progress.checkpoint()
    values = pixels.read(box)
    lattice = tuple(slice(-side.start % s, None, s) for side, s in zip(box, strides, strict=True))
    return values[lattice].flatten(), [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]

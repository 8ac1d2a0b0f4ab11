"""Intensity windows: which values of a source become black and white."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import SPACE, Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.io.medical.scan import EMISSION_MODALITIES, HOUNSFIELD
from napari_fusion.prepare.geometry.resampling import as_floats, has_alpha
from napari_fusion.prepare.scans.identity import modality_of

if TYPE_CHECKING:
    from napari_fusion.engine.runner import Runner

# Level and width, in Hounsfield units.
CT_WINDOWS = {
    "brain": (40, 80),
    "soft-tissue": (40, 400),
    "bone": (400, 1800),
    "lung": (-600, 1500),
}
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
    """One window's black and white for some images, measured when first needed."""

    def __init__(
        self,
        window: Window,
        images: Sequence[Image],
        runner: Runner | None,
        label: str = "",
        ct_window: str = "bone",
    ) -> None:
        self._ct_window = parse_window(ct_window)
        self._window, self._images, self._runner, self._label = window, images, runner, label
        self._values: tuple[float, float] | None = None
        self._lock = threading.Lock()

    def __call__(self) -> tuple[float, float]:
        return self._measured(self._runner)

    def __reduce__(self) -> tuple[Any, ...]:
        return Limits, (Window("values", *self._measured(None)), (), None)

    def _measured(self, runner: Runner | None) -> tuple[float, float]:
        with self._lock:
            if self._values is None:
                self._values = low, high = self._measure(runner)
                if self._label:
                    unit = self._images[0].metadata.value_unit or ""
                    progress.note(
                        f"Window of {self._label}: {low:.4g} to {high:.4g} {unit}".strip()
                    )
            return self._values

    def _measure(self, runner: Runner | None) -> tuple[float, float]:
        window, sample = self._window, cache(partial(sample_voxels, self._images, runner))
        if window.kind == "auto" and holds_hounsfield_units(self._images[0], sample):
            window = self._ct_window
        if window.kind in ("values", "hounsfield"):
            return window.low, window.high
        return _from_voxels(window, self._images[0], sample)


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
    return windows + [Window("auto")] * (len(images) - len(windows))


def give_to_ct(window: Window, images: Sequence[Image], runner: Runner) -> list[Window] | None:
    """Return the windows with this one for each CT, if there is any. It may sample the voxels."""
    takers = [holds_hounsfield_units(i, partial(sample_voxels, [i], runner)) for i in images]
    return [window if takes else Window("auto") for takes in takers] if any(takers) else None


class VoxelSample(NamedTuple):
    values: np.ndarray  # The finite ones on a lattice; never none.
    least: float
    most: float


def holds_hounsfield_units(image: Image, sample: Callable[[], VoxelSample]) -> bool:
    """Say so from the header or, where it is silent, from the air and tissues in the picture."""
    modality, unit = modality_of(image), image.metadata.value_unit
    if unit is not None or modality not in (None, "CT") or image.dtype.kind in "ub":
        return unit == HOUNSFIELD
    values, least, most = sample()
    if modality == "CT" and least < -50:
        return True

    def share(low: float, high: float) -> float:
        return float(np.mean((low <= values) & (values < high)))

    # Air is a peak near -1000, which a signed map of anything else does not have.
    air = share(-1075, -925)
    if air > 0.01 and air > 2 * share(-775, -625):
        return True
    # Without air: soft tissue is a narrow peak just above water, beside fat or bone. An MRI has
    # no such fall above its peak, and a difference or a background has its peak at 0.
    soft = share(15, 75)
    is_peak = soft > 0.05 and share(120, 180) < soft / 6 and share(-8, 8) < soft * 16 / 60
    has_fat = share(-140, -50) > max(0.005, 2 * share(-290, -200))
    has_bone = least < 0 and most > 400 and share(-900, -150) < 0.02
    return is_peak and (has_fat or has_bone or modality == "CT")


def kind_of_values(image: Image) -> Literal["hounsfield", "uptake", "other"]:
    """Tell a CT's values, and a PET's or SPECT's, from all others. It may sample the voxels."""
    if modality_of(image) in EMISSION_MODALITIES:
        return "uptake"
    is_ct = holds_hounsfield_units(image, partial(sample_voxels, [image], None))
    return "hounsfield" if is_ct else "other"


def _from_voxels(
    window: Window, first: Image, sampled: Callable[[], VoxelSample]
) -> tuple[float, float]:
    if window.kind == "auto" and first.metadata.scan is None and first.dtype == np.uint8:
        return 0.0, 255.0  # A picture that was windowed for display.
    values, least, most = sample = sampled()
    if window.kind == "auto":
        low, high = _automatic(first, sample)
    else:
        low = np.percentile(values, window.low) if window.low > 0 else least
        high = np.percentile(values, window.high) if window.high < 100 else most
    for ends in ((low, high), (least, most), (min(least, 0), max(most, 0))):
        if ends[0] < ends[1]:
            return float(ends[0]), float(ends[1])
    return 0.0, 1.0


def _automatic(image: Image, sample: VoxelSample) -> tuple[float, float]:
    scan = image.metadata.scan
    if (scan is None or image.metadata.recipe) and sample.least >= 0 and sample.most <= 1:
        return 0, 1
    emits = modality_of(image) in EMISSION_MODALITIES
    low = 0 if emits else np.percentile(sample.values, 0.5)
    # White comes from the voxels above black, so that empty surroundings do not move it.
    body = sample.values[sample.values > low]
    return low, np.percentile(body, 99.9 if emits else 99.5) if body.size else sample.most


def sample_voxels(images: Sequence[Image], runner: Runner | None) -> VoxelSample:
    excess = sum(image.pixels.size for image in images) / _SAMPLE_VOXELS
    stride = math.ceil(excess ** (1 / len(images[0].space)))
    parts = []
    for image in images:
        image = as_floats(image) if has_alpha(image) else image
        pixels = image.pixels
        pixels.prepare()
        sample = partial(_sample_box, pixels, [stride if a in SPACE else 1 for a in image.axes])
        boxes = list(split(whole(pixels.shape), pixels.blocks))
        if runner is None:
            parts += [sample(box) for box in boxes]
        else:
            cost = 3 * math.prod(pixels.blocks) * pixels.dtype.itemsize
            parts += runner.map(sample, boxes, "Measuring the window", cost)
    values, extremes = (np.concatenate(arrays, dtype=float) for arrays in zip(*parts, strict=True))
    values = values[np.isfinite(values)]
    known = np.append(extremes[np.isfinite(extremes)], values)
    known = known if known.size else np.zeros(1)
    return VoxelSample(values if values.size else known, float(known.min()), float(known.max()))


def _sample_box(pixels: Pixels, strides: Sequence[int], box: Box) -> tuple[np.ndarray, np.ndarray]:
    progress.checkpoint()
    values = pixels.read(box)
    lattice = tuple(slice(-side.start % s, None, s) for side, s in zip(box, strides, strict=True))
    extremes = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
    return values[lattice].flatten(), extremes

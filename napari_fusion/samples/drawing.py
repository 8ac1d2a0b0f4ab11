"""What the samples are drawn with. Pictures are float32, with colours along the last axis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.core.boxes import Shape


def grid(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of y and a row of x, each in 0..1 across the picture."""
    y, x = ((np.arange(length, dtype=np.float32) + 0.5) / length for length in shape)
    return y[:, np.newaxis], x[np.newaxis]


def edge(distance: np.ndarray, width: float) -> np.ndarray:
    """Return 1 where `distance` is positive and 0 where it is negative, with a soft edge."""
    return np.clip(distance / width + 0.5, 0, 1)


def paint(picture: ArrayLike, colour: ArrayLike, cover: np.ndarray) -> np.ndarray:
    """Lay a colour, or another picture, over `picture` where `cover` is 1."""
    below, above = np.asarray(picture, np.float32), np.asarray(colour, np.float32)
    return below + (above - below) * cover[..., np.newaxis].astype(np.float32)


def gradient(position: np.ndarray, stops: Sequence[tuple[float, Sequence[float]]]) -> np.ndarray:
    """Colour each position by interpolating between (position, colour) stops."""
    places, colours = zip(*stops, strict=True)
    channels = [np.interp(position, places, channel) for channel in zip(*colours, strict=True)]
    return np.stack(channels, axis=-1, dtype=np.float32)


def clouds(shape: Shape, seed: int, smoothness: float = 1.5, stretch: float = 1) -> np.ndarray:
    """Return periodic fractal noise of unit deviation, with features `stretch` times as wide."""
    spectrum = np.fft.rfft2(np.random.default_rng(seed).standard_normal(shape, np.float32))
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]) * stretch)
    spectrum /= np.maximum(frequency, 2 / max(shape)) ** smoothness
    spectrum[0, 0] = 0
    noise = np.fft.irfft2(spectrum, shape)
    return noise / noise.std()


def photograph(picture: np.ndarray, noise: float, seed: int) -> np.ndarray:
    """Return a picture in 0..1 as a camera's 8 bits, with `noise` grey levels of deviation."""
    grain = np.random.default_rng(seed).standard_normal(picture.shape, np.float32)
    return np.clip(picture * 255 + noise * grain + 0.5, 0, 255).astype(np.uint8)

"""How near stackers come to the sharp picture: python -m tests.benchmarks.focus_accuracy [NAME ...]

Each program runs from its command line with no settings of quality, on simulated 16-bit stacks.
The peers are those of openfocus, focusweave and enfuse that are on the path.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

from tests.benchmarks.peers import installed, stack_with
from tests.methods.focus.lens import defocus, ramp

SIDE = 384


def photograph(name):
    return 0.03 + 0.85 * getattr(data, name)()[:SIDE, 64 : 64 + SIDE] / 255


def in_each_colour(render, *pictures):
    if pictures[0].ndim == 2:
        return render(*pictures)
    return np.stack([render(*(p[..., c] for p in pictures)) for c in range(3)], -1)


def slope(sharp, planes):
    return in_each_colour(lambda channel: ramp(channel, planes, 1.2)[0], sharp), sharp


def discs(front, ground, planes, blur):
    """Opaque discs before a ground, with the focus going from the one to the other."""
    y, x = np.indices((SIDE, SIDE))
    cover = 1.0 * (np.hypot(y % 192 - 96, x % 192 - 96) < 55)

    def render(near, far):
        return np.array(
            [
                defocus(near * cover, r) + (1 - defocus(cover, r)) * defocus(far, blur - r)
                for r in np.linspace(0, blur, planes)
            ]
        )

    sharp = in_each_colour(lambda near, far: np.where(cover, near, far), front, ground)
    return in_each_colour(render, front, ground), sharp


def scenes():
    """Yield a name, the light of the planes, the sharp picture, and the photons at white."""
    random = np.random.default_rng(11)
    yield "Colour slope", *slope(photograph("coffee"), 14), 20_000
    yield "The same in dim light", *slope(photograph("coffee"), 14), 500
    yield "Deep grey slope", *slope(photograph("grass"), 32), 5_000
    yield "Opaque discs", *discs(photograph("brick"), photograph("gravel"), 10, 12), 20_000
    yield "A pair", *discs(photograph("rocket"), photograph("coffee"), 2, 3), 20_000
    spots = ndimage.gaussian_filter(1.0 * (random.random((SIDE, SIDE)) < 0.002), 1.4)
    yield "Glowing spots", *slope(0.02 + 0.9 * spots / spots.max(), 16), 1_000


def main():
    names, random, rows = sys.argv[1:] or installed(), np.random.default_rng(12), []

    def show(label, row):
        cells = (f"{decibels:.1f} dB, {seconds:.1f} s" for decibels, seconds in row)
        print(f"{label:24}", *(f"{cell:>18}" for cell in cells), flush=True)

    print(f"{'PSNR, and time':24}", *(f"{name:>18}" for name in names))
    for label, light, sharp, photons in scenes():
        counted = random.poisson(photons * light.clip(0)) / photons
        stack = np.rint(65535 * counted.clip(0, 1)).astype(np.uint16)
        rows.append([])
        for name in names:
            with tempfile.TemporaryDirectory() as folder:
                picture, seconds = stack_with(name, stack, Path(folder))
            rows[-1].append((-10 * np.log10(np.mean((picture - sharp) ** 2)), seconds))
        show(label, rows[-1])
    show("Mean", np.mean(rows, 0))


if __name__ == "__main__":
    main()

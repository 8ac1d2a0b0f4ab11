"""How exact alignment, heights and the fusion of pairs are.

python -m tests.benchmarks.stack_accuracy
"""

import sys

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion.quality.metrics import qabf
from tests.benchmarks.alignment import DATA
from tests.benchmarks.measuring import verdict
from tests.methods.focus.lens import error, expose
from tests.prepare.frames.camera import dust, misplacement, motions, moved, place_of, slope

SHAPE, PLANES, NOISE = (512, 512), 20, 0.005


def alignment():
    light, sharp = slope(PLANES, shape=SHAPE)
    true = motions(PLANES, SHAPE)
    shaken = moved(light, true)
    fusion = nf.fuse(expose(shaken, NOISE), align=True)
    dusty = nf.fuse(expose(shaken * dust(SHAPE, 40), NOISE), align=True)
    for label, result in (("clean", fusion), ("dusty", dusty)):
        worst = misplacement(result.details["transforms"].matrices, true, SHAPE).max()
        yield verdict(f"Worst corner of the worst frame, {label} sensor (px)", worst, at_most=0.2)
    box, steady = place_of(fusion.image), np.asarray(nf.fuse(expose(light, NOISE)).image)
    loss = 20 * np.log10(error(fusion.image, sharp[box]) / error(steady[box], sharp[box]))
    yield verdict("PSNR lost against the steady stack (dB)", loss, at_most=1.5)


def ramp():
    stack = expose(slope(PLANES, shape=SHAPE)[0], NOISE)
    errors = np.asarray(nf.fuse(stack, "depth-map").heights()) - np.linspace(
        0, PLANES - 1, SHAPE[1]
    )
    yield verdict(
        "RMS error of a ramp's heights (z-steps)", np.sqrt(np.mean(errors**2)), at_most=0.2
    )


def pairs():
    paths = sorted((DATA / "focus" / "lytro-pairs").glob("*.png"))
    pictures = [np.array(Image.open(path).convert("RGB")) for path in paths]
    couples = list(zip(pictures[::2], pictures[1::2], strict=True))
    scores = [qabf(pair, nf.fuse(pair).image) for pair in couples]
    yield verdict("Mean Q^AB/F of the Lytro pairs", np.mean(scores), at_least=0.75)


if __name__ == "__main__":
    met = [*alignment(), *ramp(), *pairs()]
    sys.exit(not all(met))

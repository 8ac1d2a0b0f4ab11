"""`focus` with its defaults, written plainly. Arrays are (planes, rows, columns, channels)."""

import numpy as np
from scipy import ndimage

BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16
TRIANGLE = np.bartlett(17)[1:-1] / 8
LUMINANCE = {1: [1.0], 3: [0.299, 0.587, 0.114]}
BRIGHTNESS = np.full((3, 3), 1 / 3)  # Projects a colour on grey.


def filtered(planes, taps):
    for axis in (1, 2):
        planes = ndimage.correlate1d(planes, taps, axis, mode="mirror")
    return planes


def smoothed(planes, sigma):
    return ndimage.gaussian_filter(planes, sigma, mode="mirror", truncate=3, axes=(1, 2))


def reduce(planes):
    return filtered(planes, BINOMIAL)[:, ::2, ::2]


def expand(planes, like):
    spaced = np.zeros((len(planes), *like.shape[1:3], planes.shape[3]))
    spaced[:, ::2, ::2] = planes
    return filtered(spaced, 2 * BINOMIAL)


def spread(blocks, like):
    return blocks.repeat(2, 1).repeat(2, 2)[:, : like.shape[1], : like.shape[2]]


def squared(band, channels=None):
    return (band**2 @ (channels or LUMINANCE[band.shape[3]]))[..., None]


def energy(band, channels=None):
    odd = [(0, 0), (0, band.shape[1] % 2), (0, band.shape[2] % 2), (0, 0)]
    squares = np.pad(squared(band, channels), odd, "edge")
    return sum(squares[:, y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4


def shares(score, power):
    weights = (score / score.max(0)) ** power
    return weights / weights.sum(0)


def mixed(weights, planes):
    return (weights * planes).sum(0, keepdims=True)


def without_spikes(planes):
    ring = np.ones((1, 3, 3, 1), bool)
    ring[0, 1, 1] = False
    high = ndimage.maximum_filter(planes, footprint=ring, mode="mirror")
    low = ndimage.minimum_filter(planes, footprint=ring, mode="mirror")
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])[None, ..., None] / 4
    level = ndimage.correlate(planes, cross, mode="mirror")
    return np.where(planes - high > 4 * (high - low), level, planes)


def denoised(bands, weights, windowed):
    """Return the finest band, and how much of the choice is left in it."""
    least = [level.min(0, keepdims=True) for level in windowed]
    noise = (least[0] - 0.25 * expand(least[1], least[0])).clip(0) / (1 - 0.25 * 0.06)
    averaged = 1 / len(bands)
    unaveraged = ((weights**2).sum(0) - 1.001 * averaged).clip(0)
    unshared = 4 * (least[0] - smoothed(energy(bands.mean(0, keepdims=True)), 1.4)).clip(0)

    def clean(part, axes, margin, grain_margin):
        def found(band):
            return smoothed(energy(band, [1 / axes] * band.shape[3]), 1) + 1e-30

        mean = part.mean(0, keepdims=True)
        gained = mixed(spread(weights, part), part) - mean
        own = np.minimum(noise, unshared)
        if axes == 2:
            own = noise * (2 - 2 * found(mean) / (3 * found(gained))).clip(0, 1)
        trust = 1 - np.minimum(margin * unaveraged * own / found(gained), 1) ** 2
        band = mean + spread(trust, part) * gained
        grain = band - filtered(band, [0.25, 0.5, 0.25])
        left = grain_margin * own * (averaged + trust**2 * unaveraged)
        return band - spread(np.minimum((left / found(grain)) ** 2, 0.8), part) * grain, trust

    if bands.shape[3] == 1:
        return clean(bands, 1, 2.2, 1.1)
    grey, trust = clean(bands @ BRIGHTNESS, 1, 2.2, 1.1)
    return grey + clean(bands - bands @ BRIGHTNESS, 2, 1.4, 1.7)[0], trust


def fronts(planes, image, finest, score):
    """Return which plane is the front of each pixel, and its share of the result."""
    fine, square = reduce(finest), {"mode": "nearest", "axes": (1, 2)}
    texture = ndimage.maximum_filter(ndimage.minimum_filter(fine, 3, **square), 3, **square)
    merit = texture**3 / ndimage.maximum_filter(texture, 9, **square) ** 2
    index = merit.argmax(0, keepdims=True)
    chosen = index == np.arange(len(planes))[:, None, None, None]
    is_front = spread(spread(chosen, finest), planes)
    score, own = expand(score, fine), mixed(chosen, texture)
    change = smoothed(reduce(energy(mixed(is_front, planes) - image)), 1)
    ratios = [
        own / (2.5 * (texture**0.25).mean(0) ** 4),
        score.max(0) / (1.1 * mixed(chosen, score)),
        mixed(chosen, fine) / (0.03 * fine.max(0)),
        own / (0.008 * change + 1e-30),
        mixed(chosen, ndimage.uniform_filter(1.0 * chosen, 5, **square)) / 0.27,
    ]
    share = np.prod([(ratio - 1).clip(0, 1) for ratio in ratios], 0)
    return is_front, spread(expand(share, finest), planes)


def plain_focus(planes):
    """Return the image, the weights, the sharpest plane and the share of the fronts."""
    few = len(planes) <= 3
    levels = [without_spikes(planes)]
    for _ in range(4):
        levels.append(reduce(levels[-1]))
    bands = [levels[i] - expand(levels[i + 1], levels[i]) for i in range(4)]
    energies = [energy(band) for band in bands[:3]]
    bands[0] += planes - levels[0]
    windowed = [smoothed(e, 1.4 * (0.68 if i else 1)) for i, e in enumerate(energies)]
    scores = list(windowed)
    for level, share in ((1, 0.05 if few else 0.1), (0, 0.1 if few else 0.7)):
        scores[level] = windowed[level] + share * expand(scores[level + 1], windowed[level])
    for level in (1, 2):
        scores[level] = scores[level] ** 0.75 * reduce(scores[level - 1]) ** 0.25
    weights = [shares(score, 8 * 2**level) for level, score in enumerate(scores)]

    wide = filtered(reduce(energies[2]), TRIANGLE)
    near = expand(wide, scores[2]) ** 0.75 * scores[2] ** 0.25
    middle = wide**0.75 * reduce(scores[2]) ** 0.25
    broad = filtered(levels[4], TRIANGLE)
    image = mixed(shares(wide, 8), broad) + mixed(shares(middle, 8), levels[4] - broad)
    image = expand(image, bands[3]) + mixed(shares(near, 8), bands[3])
    apart = np.ptp(broad, axis=0).sum(-1) / (0.25 * abs(broad.max(0)).sum(-1))
    evened = mixed(shares(wide, 1) - shares(wide, 8), broad) / (1 + apart[..., None] ** 8)
    evened = expand(evened, image)
    image += evened.clip(-0.15 * abs(image), 0.15 * abs(image))
    for level in (2, 1):
        band = bands[level]
        image = expand(image, band) + mixed(spread(weights[level], band), band)

    if few:
        change = mixed(weights[0], levels[1]) - image
        lead = 0.25 * np.ptp(windowed[0], axis=0)
        image += change * smoothed(1 / (1 + (squared(change) / lead) ** 2), 5)
        finest, trust = mixed(spread(weights[0], planes), bands[0]), 1
    else:
        finest, trust = denoised(bands[0], weights[0], windowed[:2])
    image = expand(image, planes) + finest
    shown = spread(trust * weights[0] + (1 - trust) / len(planes), planes)

    is_front, covered = fronts(planes, image, energies[0], scores[2])
    image += covered * (mixed(is_front, planes) - image)
    shown += covered * (is_front - shown)
    image = image[0].clip(planes.min(0), planes.max(0))
    return image, shown[..., 0], spread(scores[0], planes).argmax(0)[..., 0], covered

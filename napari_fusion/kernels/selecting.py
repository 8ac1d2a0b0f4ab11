"""Burt and Kolczynski's (1993) match and salience rule, for any number of sources.

Arrays are flat and padded, so that a neighbour in 2-D or 3-D is a fixed offset away.
"""

import numpy as np

from napari_fusion.kernels.compiling import kernel

MAPS = ("weights", "match", "salience")
_RUN = 256


def match_and_select(
    patterns: np.ndarray, shares: np.ndarray, window: np.ndarray, threshold: float, name: str
) -> np.ndarray:
    """Return one of `MAPS`, shaped (sources, pixels) like `patterns` and `shares`.

    `window` holds the offsets of a pixel's neighbourhood, 0 first. Each source is matched with the
    most salient one, and weighted relative to it by eq. 5. Pixels whose window leaves the array
    get 0.
    """
    out = np.zeros_like(patterns)
    _match_and_select(patterns, shares, window, threshold, MAPS.index(name), out)
    return out


@kernel
def _match_and_select(
    patterns: np.ndarray,
    shares: np.ndarray,
    window: np.ndarray,
    threshold: float,
    wanted: int,
    out: np.ndarray,
) -> None:
    count, margin = len(patterns), window.max()
    salience, overlap = np.empty((count, _RUN), out.dtype), np.empty((count, _RUN), out.dtype)
    leader, leading = np.empty(_RUN, np.int32), np.empty(_RUN, out.dtype)
    for start in range(margin, patterns.shape[1] - margin, _RUN):
        length = min(_RUN, patterns.shape[1] - margin - start)
        salience.fill(0)
        overlap.fill(0)
        for offset in window:
            for source in range(count):
                row, sums = patterns[source, start + offset :], salience[source]
                for x in range(length):
                    sums[x] += row[x] * row[x]
        _find_leaders(patterns, shares, salience, window, start, leader[:length])
        for offset in window:
            _gather(patterns, start + offset, leader[:length], leading)
            for source in range(count):
                row, sums = patterns[source, start + offset :], overlap[source]
                for x in range(length):
                    sums[x] += row[x] * leading[x]
        _gather(salience, 0, leader[:length], leading)
        _to_match(overlap, salience, leading[:length])
        if wanted == 0:
            _to_weights(overlap, shares, start, threshold, leader[:length])
        elif wanted == 1:
            _match_leaders(overlap, leader[:length])
        for source in range(count):
            result, row = out[source, start:], salience[source] if wanted == 2 else overlap[source]
            for x in range(length):
                result[x] = row[x]


@kernel
def _find_leaders(
    patterns: np.ndarray,
    shares: np.ndarray,
    salience: np.ndarray,
    window: np.ndarray,
    start: int,
    leader: np.ndarray,
) -> None:
    """Find the highest salience × share. Ties go by share, and then by signed value."""
    best, tied = np.full(len(leader), -1, salience.dtype), np.empty(len(leader), np.bool_)
    for source in range(len(patterns)):
        energy, share, ties = salience[source], shares[source, start:], False
        for x in range(len(leader)):
            score, most, index = energy[x] * share[x], best[x], leader[x]
            leader[x] = source if score > most else index
            best[x] = max(score, most)
            tied[x] = score == most
            ties |= score == most
        for x in range(len(leader) if ties else 0):
            if tied[x]:
                rival, at = leader[x], start + x
                lead = share[x] - shares[rival, at]
                for offset in window:
                    if lead != 0 or energy[x] == salience[rival, x] == 0:
                        break
                    lead = patterns[source, at + offset] - patterns[rival, at + offset]
                if lead > 0:
                    leader[x] = source


@kernel
def _gather(rows: np.ndarray, start: int, leader: np.ndarray, out: np.ndarray) -> None:
    for source in range(len(rows)):
        row = rows[source, start:]
        for x in range(len(leader)):
            new, old = row[x], out[x]
            out[x] = new if source == 0 or leader[x] == source else old


@kernel
def _to_match(overlap: np.ndarray, salience: np.ndarray, leading: np.ndarray) -> None:
    """Apply eq. 3 in place. Two blank patterns match."""
    one = overlap.dtype.type(1)
    for source in range(len(overlap)):
        row, energy = overlap[source], salience[source]
        for x in range(len(leading)):
            total = energy[x] + leading[x]
            match = min((row[x] + row[x]) / total, one)
            row[x] = match if total > 0 else one


@kernel
def _match_leaders(match: np.ndarray, leader: np.ndarray) -> None:
    """Give each leader its best match with another source, so that a pair has one map."""
    for x in range(len(leader)):
        match[leader[x], x] = -1
        for source in range(len(match)):
            match[leader[x], x] = max(match[leader[x], x], match[source, x])


@kernel
def _to_weights(
    match: np.ndarray, shares: np.ndarray, start: int, threshold: float, leader: np.ndarray
) -> None:
    """Apply eq. 5 in place: each source's weight is w_min / w_max times the leader's."""
    real = match.dtype.type
    one, zero, steepness = real(1), real(0), real(1 / max(1 - threshold, 1e-20))
    total = np.zeros(len(leader), match.dtype)
    for source in range(len(match)):
        row, share = match[source], shares[source, start:]
        for x in range(len(leader)):
            lack = zero if leader[x] == source else min((one - row[x]) * steepness, one)
            row[x] = share[x] * (one - lack) / (one + lack)
            total[x] += row[x]
    for source in range(len(match)):
        row = match[source]
        for x in range(len(leader)):
            row[x] /= total[x]

import numpy as np
import pytest

from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.kernels.rows import PAD, as_rows, load_row, padded_lines
from napari_fusion.kernels.spikes import remove_spikes
from napari_fusion.kernels.splitting import Splitter
from tests.engine.counting import noise

LAYOUTS = {
    "planar": lambda a: np.ascontiguousarray(np.moveaxis(a[..., :3], -1, 0)),
    "interleaved": lambda a: np.moveaxis(a[..., :3].copy(), -1, 0),
    "cropped": lambda a: np.moveaxis(a[..., :3].copy(), -1, 0)[:, 1:-2, 3:-1],
    "with alpha": lambda a: np.moveaxis(a, -1, 0)[:3],
    "flipped": lambda a: a[..., 0].copy()[None, ::-1],
    "transposed": lambda a: a[..., 0].copy().T[None],
    "every third": lambda a: a[..., 0].copy()[None, :, ::3],
    "repeated": lambda a: np.broadcast_to(a[0, :, 0].copy(), (2, 5, a.shape[1])),
}


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">u2", "i2", "f2", "f4", "?"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_read_from_any_layout(layout, dtype):
    values = noise((9, 37, 4), np.int16) % 30_000 if dtype != "?" else noise((9, 37, 4)) % 2
    plane = LAYOUTS[layout](values.astype(dtype))
    (channels, height, width), dtype = plane.shape, np.dtype(np.float32)
    lines = padded_lines((channels, height, 2), (width + 1) // 2, dtype)
    for y in range(height):
        load_row(as_rows(plane, dtype), y, width, lines, y)
    found = lines[..., PAD:].swapaxes(2, 3).reshape(channels, height, -1)
    mirrored = np.pad(plane, [(0, 0), (0, 0), (0, width % 2)], "reflect")
    np.testing.assert_array_equal(found[..., : width + width % 2], mirrored)


@pytest.mark.parametrize("shape", [(4, 4), (5, 4), (4, 7), (31, 40), (40, 33), (9, 131)])
@pytest.mark.parametrize("ignore_spikes", [False, True])
def test_one_pass_equals_the_separate_steps(shape, ignore_spikes):
    values, shares = noise((2, *shape), np.float32), np.array([0.3, 0.7], np.float32)
    values[0, ::3, ::3] += 20
    band = values.copy()
    if ignore_spikes:
        assert len(remove_spikes(band)[0])
    rest = pyramid.reduce(band, (-2, -1))
    energy = block_energy(pyramid.add_expanded(band, rest, -1), shares, rest.shape[1:])

    for start, stop in [(0, len(energy)), (1, len(energy)), (len(energy) // 2, len(energy) - 1)]:
        splitter = Splitter(shape, shares, values.dtype)
        (coarser,), found = splitter.make_coarser(1), np.empty_like(energy)
        rows = as_rows(values, values.dtype)
        splitter.split(rows, ignore_spikes, coarser, found, slice(start, stop))
        np.testing.assert_allclose(splitter.inner(coarser), rest, rtol=1e-5)
        np.testing.assert_allclose(found[start:stop], energy[start:stop], rtol=1e-4, atol=1e-7)

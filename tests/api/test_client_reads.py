"""On a cluster, no method and no step of the preparation reads pixels on the client."""

import numpy as np
import pytest
from distributed import Client, get_worker

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.engine import cluster
from napari_fusion.methods import METHOD_NAMES
from napari_fusion.samples import focus_stack, head_phantom
from tests.api.test_survey import breathing, sections

STACK = np.asarray(focus_stack((96, 128), 5))[..., 1].astype(np.uint16)
FLAT = np.linspace(500, 900, STACK[0].size, dtype=np.uint16).reshape(STACK[0].shape)


class OnWorkers(ArrayPixels):
    def read(self, box):
        get_worker()  # Raises outside a task.
        return super().read(box)


@pytest.fixture(scope="module")
def resources():
    """The worker is a thread of this process, so that it finds the kernels loaded."""
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with Client(set_as_default=False, **options) as client:
        yield nf.Resources(scheduler=client)


def check(fuse, resources):
    """`fuse` takes a function that wraps each array, and the resources."""
    expected = np.asarray(fuse(ArrayPixels, None).image)
    np.testing.assert_array_equal(fuse(OnWorkers, resources).image, expected)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_methods(method, resources):
    quick = {"tolerance": 1} if method == "variational" else {}
    check(lambda wrap, used: nf.fuse(wrap(STACK), method, resources=used, **quick), resources)


@pytest.mark.parametrize(
    ("settings", "guides"),
    [
        ({"align": True, "match_exposure": True, "hot_pixels": True, "windows": "full"}, {}),
        ({}, {"flat_field": FLAT, "dark_frame": FLAT // 100}),
        ({"method": "naive", "weighting": "masks"}, {"masks": STACK, "retouch": FLAT // 890}),
    ],
    ids=["corrections", "calibration", "painting"],
)
def test_the_preparation_of_a_stack(settings, guides, resources):
    def fuse(wrap, used):
        given = nf.Guides(**{name: wrap(array) for name, array in guides.items()})
        return nf.fuse(wrap(STACK), guides=given, resources=used, **settings)

    check(fuse, resources)


def test_registration_and_windows(resources):
    scans = head_phantom()

    def fuse(wrap, used):
        slices = [np.asarray(scan)[len(scan) // 2].astype(np.int16) for scan in scans]
        sources = [
            nf.Image(wrap(values), affine=scan.affine[1:, 1:], metadata=scan.metadata)
            for values, scan in zip(slices, scans, strict=True)
        ]
        return nf.fuse(sources, "mean", register=True, windows="bone", resources=used)

    check(fuse, resources)


def test_a_surface_comes_back_reduced(resources, monkeypatch):
    sizes, run = [], cluster.run

    def measuring(*arguments):
        results = run(*arguments)
        blocks = [block for result in results if isinstance(result, list) for _, block in result]
        sizes.extend(b.size for b in blocks if isinstance(b, np.ndarray) and b.dtype.kind == "f")
        return results

    monkeypatch.setattr(cluster, "run", measuring)
    mesh = nf.fuse(OnWorkers(STACK), resources=resources).surface(32)
    assert sum(sizes) == len(mesh.vertices) == 24 * 32
    np.testing.assert_array_equal(mesh.vertices, nf.fuse(STACK).surface(32).vertices)


@pytest.mark.parametrize("make", [sections, breathing])
def test_the_survey(make, resources):
    stack = make()
    check(lambda wrap, used: nf.fuse(wrap(stack), resources=used), resources)
    graph = nf.fuse(OnWorkers(stack), resources=resources, tile=96).image.data
    np.testing.assert_array_equal(resources.scheduler.compute(graph).result(), nf.fuse(stack).image)

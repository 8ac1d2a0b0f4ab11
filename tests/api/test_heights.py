import numpy as np
import pytest
from vispy.io import read_mesh

import napari_fusion as nf
from napari_fusion.api.heights import surface
from napari_fusion.core.image import Metadata
from napari_fusion.io.mesh import encode_mesh, mesh_suffix
from tests.methods.focus.lens import expose, ramp, texture

SHARP = 0.5 + 0.12 * texture((60, 240))
LIGHT, DEPTH = ramp(SHARP, 10)
STACK = expose(LIGHT, 0.005)


def calibrated(step=2.0, positions=None, units="µm", stack=STACK):
    affine = np.diag([step, 0.5, 0.5, 1])
    affine[:3, 3] = 100, 10, 20
    return nf.Image(stack, affine=affine, units=units, metadata=Metadata(z_positions=positions))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("step", [2.0, -2.0])
def test_a_ramp_is_measured_finer_than_the_step(step):
    heights = nf.fuse(calibrated(step), "depth-map").heights()
    assert (heights.dtype, heights.metadata.value_unit) == (np.float32, "µm")
    assert rms(np.asarray(heights) - (100 + step * DEPTH)) < 0.2 * abs(step)


def test_uneven_falling_steps_use_the_recorded_positions():
    kept = [0, 2, 4, 5, 7, 9, 11, 12, 14, 16, 18]
    light, depth = ramp(SHARP, 19, rate=0.75)
    stack = calibrated(positions=tuple(50.0 - z for z in kept), stack=expose(light[kept], 0.005))
    assert rms(np.asarray(nf.fuse(stack, "depth-map").heights()) - (50 - depth)) < 0.2 * 2


@pytest.mark.parametrize("positions", [None, tuple(100 + 2.0 * z for z in range(10))])
def test_a_z_range_keeps_the_heights(positions):
    heights = nf.fuse(calibrated(positions=positions), "depth-map", z_range=(3, 9)).heights()
    inside = (DEPTH > 4) & (DEPTH < 7)
    assert rms((np.asarray(heights) - (100 + 2 * DEPTH))[inside]) < 0.4


def test_photographs_take_a_step_from_the_user():
    fusion = nf.fuse(list(STACK), "depth-map")
    np.testing.assert_allclose(fusion.heights(), fusion.depth, rtol=1e-6)
    np.testing.assert_allclose(fusion.heights(-3), -3 * np.asarray(fusion.depth), rtol=1e-6)
    with pytest.raises(nf.FusionError, match="z-step"):
        fusion.heights(0)
    with pytest.raises(nf.FusionError, match="no heights"):
        nf.fuse(STACK, "mean").heights()


def test_heights_are_saved_as_a_calibrated_float_tiff(tmp_path):
    heights = nf.fuse(calibrated(), "depth-map").heights()
    nf.write(heights, tmp_path / "heights.tif")
    saved = nf.read(tmp_path / "heights.tif")
    assert (saved.spacing, saved.units[0], saved.metadata.value_unit) == ((0.5, 0.5), "µm", "µm")
    np.testing.assert_array_equal(saved, heights)


def test_the_surface_lies_on_the_stack_and_wears_the_image():
    fusion = nf.fuse(calibrated(), "depth-map")
    coarse, fine = fusion.surface(60), fusion.surface(240)
    assert len(coarse.vertices) == 15 * 60 and len(coarse.faces) == 2 * 14 * 59
    z, y, x = coarse.vertices.T
    assert (y.min(), x.min()) == (10.75, 20.75)
    assert rms(z - 100 - 2 * np.interp((x - 20) / 0.5, np.arange(240), DEPTH[0])) < 0.4
    assert np.corrcoef(fine.colours[:, 0], SHARP.ravel())[0, 1] > 0.99
    columns, rows = (fine.texcoords * (240, 60)).astype(int).T
    np.testing.assert_allclose(fine.texture[rows, columns] / 255, fine.colours, atol=1e-6)


def test_uncovered_pixels_leave_a_hole_in_the_chosen_time_points_surface():
    series = np.array([LIGHT, LIGHT], np.float32)
    series[1, :, 10:20, 30:50] = np.nan
    fusion = nf.fuse(series, "depth-map", axes="TZYX")
    assert len(fusion.surface().vertices) == SHARP.size
    mesh = surface(fusion.heights(), fusion.image, at={"T": 1})
    assert len(mesh.vertices) == SHARP.size - 200 == mesh.faces.max() + 1
    assert np.ptp(mesh.vertices[mesh.faces][..., 1:], axis=1).max() == 1


def read_triangles(path):
    if path.suffix == ".obj":
        points, faces, *_ = read_mesh(str(path))
        return points[faces]
    if path.suffix == ".stl":
        count = int.from_bytes(path.read_bytes()[80:84], "little")
        return np.fromfile(path, "3<f4, (3, 3)<f4, <u2", count, offset=84)["f1"]
    header, _, body = path.read_bytes().partition(b"end_header\n")
    count = int(header.split(b"element vertex ")[1].split()[0])
    vertices = np.frombuffer(body, "3<f4, 3u1", count)
    return vertices["f0"][np.frombuffer(body, "u1, 3<i4", offset=vertices.nbytes)["f1"]]


@pytest.mark.parametrize("suffix", [".ply", ".obj", ".stl"])
def test_a_mesh_file_faces_upwards_in_one_unit(suffix, tmp_path):
    mesh = nf.fuse(calibrated(units=("nm", "µm", "µm")), "depth-map").surface(20)
    path = tmp_path / f"surface{suffix}"
    path.write_bytes(encode_mesh(mesh, mesh_suffix(path.name.upper())))
    triangles = read_triangles(path)
    np.testing.assert_allclose(
        triangles, (mesh.vertices[:, ::-1] * (1, -1, 1e-3))[mesh.faces], rtol=1e-6
    )
    assert (np.cross(*np.diff(triangles, axis=1).swapaxes(0, 1))[:, 2] > 0).all()


def test_an_unknown_mesh_format_is_refused():
    with pytest.raises(nf.FusionError, match=r"surface\.glb .* \.ply"):
        mesh_suffix("surface.glb")

"""Triangle meshes as PLY, OBJ and STL files."""

from dataclasses import dataclass
from io import BytesIO
from pathlib import PurePath

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import warn
from napari_fusion.io.record import software
from napari_fusion.io.units import metres

MESH_SUFFIXES = (".ply", ".obj", ".stl")


@dataclass(frozen=True, eq=False)
class Mesh:
    """A surface in the world coordinates of its stack, as napari's Surface layer takes it."""

    vertices: np.ndarray  # (n, 3): Z, Y and X.
    faces: np.ndarray  # (m, 3) indices of vertices.
    colours: np.ndarray  # (n, 3): each vertex's red, green and blue, in 0..1.
    texture: np.ndarray  # (rows, columns, 3) uint8; it can be finer than the vertices.
    texcoords: np.ndarray  # (n, 2): each vertex's column and row in the texture, in 0..1.
    units: tuple[str | None, ...]  # Of Z, Y and X.


def mesh_suffix(path: str | PurePath) -> str:
    """Return the suffix that picks a mesh's format, or refuse the path."""
    suffix = PurePath(path).suffix.lower()
    if suffix not in MESH_SUFFIXES:
        raise FusionError(f"{path} cannot hold a mesh; end its name in .ply, .obj or .stl.")
    return suffix


def encode_mesh(mesh: Mesh, suffix: str) -> bytes:
    """Return a file's contents, in X's unit. Y is negated, so that the view is not mirrored."""
    x, y, z = (metres(unit) for unit in reversed(mesh.units))
    if x and not z:
        warn(
            "The stack has no z-step, so the mesh's heights are in planes; give one, with --z-step."
        )
    scales = [1, -(y / x if x and y else 1), z / x if x and z else 1]
    points = (mesh.vertices[:, ::-1] * scales).astype("<f4")
    comment = f"{software()} surface; unit: {mesh.units[-1] or 'pixel'}"
    comment = " ".join(comment.replace("µ", "u").split()).encode("ascii", "replace").decode()
    encode = {".ply": _ply, ".obj": _obj, ".stl": _stl}[suffix]
    return encode(points, mesh.faces, mesh.colours, comment)


def _ply(points: np.ndarray, faces: np.ndarray, colours: np.ndarray, comment: str) -> bytes:
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {len(points)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {colour}" for colour in ("red", "green", "blue")),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    vertices = np.empty(len(points), [("point", "<f4", 3), ("colour", "u1", 3)])
    vertices["point"], vertices["colour"] = points, np.rint(colours * 255)
    triangles = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    triangles["count"], triangles["corners"] = 3, faces
    return "\n".join(header).encode() + vertices.tobytes() + triangles.tobytes()


def _obj(points: np.ndarray, faces: np.ndarray, colours: np.ndarray, comment: str) -> bytes:
    text = BytesIO()
    np.savetxt(text, np.hstack([points, colours]), "v" + " %.8g" * 3 + " %.3f" * 3, header=comment)
    np.savetxt(text, faces + 1, "f %d %d %d")
    return text.getvalue()


def _stl(points: np.ndarray, faces: np.ndarray, colours: np.ndarray, comment: str) -> bytes:
    layout = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")]
    triangles = np.zeros(len(faces), layout)
    triangles["corners"] = corners = points[faces]
    normals = np.cross(*(corners[:, 1:] - corners[:, :1].astype(float)).swapaxes(0, 1))
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    triangles["normal"] = normals / np.where(lengths > 0, lengths, 1)
    return comment.encode()[:80].ljust(80) + len(faces).to_bytes(4, "little") + triangles.tobytes()

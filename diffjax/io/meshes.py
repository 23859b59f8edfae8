"""Triangle meshes from PLY, STL, OBJ and OFF files, and to PLY."""

import io
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import InputError
from diffjax.core.extras import require
from diffjax.io.files import existing
from diffjax.io.text import decode

FORMATS = ("ply", "stl", "obj", "off")


def read_mesh(
    path: str | Path,
) -> tuple[Float[np.ndarray, "vertex 3"], Int[np.ndarray, "face 3"]]:
    """The vertices and triangles of all the objects in a file, as stored. Polygons are split."""
    path = existing(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path} is not a mesh: its name must end in .ply, .stl, .obj or .off")
    trimesh = require("trimesh", "reading a mesh")
    try:
        scene = trimesh.load_scene(_stream(path, kind), kind, process=False, skip_materials=True)
        parts = [part for part in scene.dump() if isinstance(part, trimesh.Trimesh)]
    except Exception as error:  # the parsers raise whatever their first bad byte causes
        raise InputError(f"{path} cannot be read as {kind.upper()}: {error}") from None
    parts = [part for part in parts if len(part.faces)]
    if not parts:
        raise InputError(f"{path} holds no triangles, or is not a whole {kind.upper()} file")
    offsets = np.cumsum([0, *(len(part.vertices) for part in parts)])
    return (
        np.concatenate([np.asarray(part.vertices, np.float64) for part in parts]),
        np.concatenate([np.asarray(part.faces) + at for part, at in zip(parts, offsets)]),
    )


def _stream(path: Path, kind: str) -> io.BytesIO:
    """The file, with a text one in the plain form that trimesh reads without loss."""
    data = path.read_bytes()
    if kind == "stl" and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return io.BytesIO(data)
    if kind == "ply" and b"format binary" in data[:4096]:
        return io.BytesIO(data)
    # Letters beyond ASCII can only be in names and comments.
    text = decode(data)[0].replace("\u2212", "-").replace("\u00a0", " ")
    lines = (" ".join(x.split()) for x in text.encode("ascii", "replace").decode().splitlines())
    if kind == "obj":
        # Materials, textures and normals would only split the vertices.
        joined = "\n".join(line.partition("#")[0] for line in lines).replace("\\\n", " ")
        lines = (re.sub(r"/\S*", "", x) for x in joined.split("\n") if x[:2] in ("v ", "f "))
    text = "\n".join(filter(None, lines)) + "\n"
    if not re.search(r"^(v|vertex)? ?[-+]?\d+\.\d", text, re.M):
        # Some exporters write the locale's decimal comma. No format here parts values by commas.
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    return io.BytesIO(text.encode())


def write_ply(
    path: Path,
    points: Float[np.ndarray, "point 3"],
    faces: Int[np.ndarray, "face 3"],
    colors: Float[np.ndarray, "point 3"],
) -> None:
    """A binary PLY file, with each point's colour given from 0 to 1."""
    vertices = np.empty(len(points), [("point", "<f4", 3), ("color", "u1", 3)])
    vertices["point"], vertices["color"] = points, np.rint(255 * colors)
    triangles = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    triangles["count"], triangles["corners"] = 3, faces
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property float {name}" for name in "xyz"]
    header += [f"property uchar {name}" for name in ("red", "green", "blue")]
    header += [f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header"]
    with path.open("wb") as file:
        file.write("\n".join([*header, ""]).encode())
        vertices.tofile(file)
        triangles.tofile(file)

"""An OpenFOAM case of a tube, written without OpenFOAM."""

import gzip
from functools import partial

import numpy as np


def _save(path, kind, body, form, types):
    stored = "binary" if form == "binary" else "ascii"
    arch = "LSB;label={};scalar={}".format(*(8 * np.dtype(own).itemsize for own in types))
    header = (
        f'FoamFile {{ version 2.0; format {stored}; arch "{arch}"; class {kind}; object {path.name}; }}\n'
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    content = header.encode() + body + b"\n"
    path.with_name(path.name + ".gz" * (form == "gzip")).write_bytes(
        gzip.compress(content) if form == "gzip" else content
    )


def _list(values, form, types):
    values = np.asarray(values)
    if form == "binary":
        return b"%d\n(" % len(values) + values.astype(types[values.dtype.kind == "f"]).tobytes() + b")"
    rows = (f"({' '.join(map(repr, row))})" if values.ndim > 1 else repr(row) for row in values.tolist())
    return f"{len(values)}\n(\n{chr(10).join(rows)}\n)".encode()


def write_tube(case, edges, fields, form="ascii", time="0.2", types=("<i4", "<f8")):
    """`fields` has each one's dimensions and values; one value is uniform."""
    save, listed = (partial(own, form=form, types=types) for own in (_save, _list))
    cells, mesh = len(edges) - 1, case / "constant/polyMesh"
    points = [(x, y, z) for x in edges for y, z in ((0, 0), (0.1, 0), (0.1, 0.1), (0, 0.1))]
    faces = [4 * k + np.arange(4) for k in [*range(1, cells), 0, cells]]
    faces += [
        4 * k + np.array([s, (s + 1) % 4, (s + 1) % 4 + 4, s + 4]) for k in range(cells) for s in range(4)
    ]
    save(mesh / "points", "vectorField", listed(np.array(points, float)))
    if form == "binary":
        compact = listed(4 * np.arange(len(faces) + 1)) + b"\n" + listed(np.ravel(faces))
        save(mesh / "faces", "faceCompactList", compact)
    else:
        save(
            mesh / "faces",
            "faceList",
            listed(faces).replace(b"\n(", b"\n4(").replace(b"\n4(", b"\n(", 1),
        )
    save(
        mesh / "owner",
        "labelList",
        listed([*range(cells - 1), 0, cells - 1, *np.arange(cells).repeat(4)]),
    )
    save(mesh / "neighbour", "labelList", listed(np.arange(1, cells)))
    for name, (dimensions, values) in fields.items():
        kind = "vector" if np.ndim(values) > 1 else "scalar"
        inner = (
            f"nonuniform List<{kind}> ".encode() + listed(values)
            if np.ndim(values)
            else b"uniform %r" % values
        )
        body = f"dimensions [{dimensions}];\ninternalField ".encode() + inner
        body += b";\n// a remark\nboundaryField { ends { type zeroGradient; } }"
        save(case / time / name, f"vol{kind.capitalize()}Field", body)

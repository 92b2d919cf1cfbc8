"""An OpenFOAM case of a tube, written without OpenFOAM."""

import gzip

import numpy as np


def _save(path, kind, body, form):
    stored = "binary" if form == "binary" else "ascii"
    header = f"FoamFile {{ version 2.0; format {stored}; class {kind}; object {path.name}; }}\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    content = header.encode() + body + b"\n"
    path.with_name(path.name + ".gz" * (form == "gzip")).write_bytes(
        gzip.compress(content) if form == "gzip" else content
    )


def _list(values, form):
    values = np.asarray(values)
    if form == "binary":
        return (
            b"%d\n(" % len(values)
            + values.astype("<i4" if values.dtype.kind == "i" else "<f8").tobytes()
            + b")"
        )
    rows = (f"({' '.join(map(repr, row))})" if values.ndim > 1 else repr(row) for row in values.tolist())
    return f"{len(values)}\n(\n{chr(10).join(rows)}\n)".encode()


def write_tube(case, edges, fields, form="ascii", time="0.2"):
    """`fields` has each one's dimensions and values; one value is uniform."""
    cells, mesh = len(edges) - 1, case / "constant/polyMesh"
    points = [(x, y, z) for x in edges for y, z in ((0, 0), (0.1, 0), (0.1, 0.1), (0, 0.1))]
    faces = [4 * k + np.arange(4) for k in [*range(1, cells), 0, cells]]
    faces += [
        4 * k + np.array([s, (s + 1) % 4, (s + 1) % 4 + 4, s + 4]) for k in range(cells) for s in range(4)
    ]
    _save(mesh / "points", "vectorField", _list(np.array(points, float), form), form)
    if form == "binary":
        compact = _list(4 * np.arange(len(faces) + 1), form) + b"\n" + _list(np.ravel(faces), form)
        _save(mesh / "faces", "faceCompactList", compact, form)
    else:
        _save(
            mesh / "faces",
            "faceList",
            _list(faces, form).replace(b"\n(", b"\n4(").replace(b"\n4(", b"\n(", 1),
            form,
        )
    _save(
        mesh / "owner",
        "labelList",
        _list([*range(cells - 1), 0, cells - 1, *np.arange(cells).repeat(4)], form),
        form,
    )
    _save(mesh / "neighbour", "labelList", _list(np.arange(1, cells), form), form)
    for name, (dimensions, values) in fields.items():
        kind = "vector" if np.ndim(values) > 1 else "scalar"
        inner = (
            f"nonuniform List<{kind}> ".encode() + _list(values, form)
            if np.ndim(values)
            else b"uniform %r" % values
        )
        body = f"dimensions [{dimensions}];\ninternalField ".encode() + inner
        body += b";\n// a remark\nboundaryField { ends { type zeroGradient; } }"
        _save(case / time / name, f"vol{kind.capitalize()}Field", body, form)

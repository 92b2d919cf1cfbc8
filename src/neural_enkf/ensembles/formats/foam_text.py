"""The bytes of OpenFOAM's files, where foamlib guesses: the sizes of binary numbers, and what a list is."""

import re

import numpy as np

COMPONENTS = {"scalar": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9}
COMMENT = rb"/\*.*?\*/|//[^\n]*"
LIST_START = re.compile(rb"(?s)(?:\s|" + COMMENT + rb")*(\d+)\s*(\(?)")
MACRO = re.compile(rb"\$(?:[:/!]?internalField\b|\{[:/!]?internalField\})")


def is_binary(content: bytes) -> bool:
    return bool(re.search(rb"format\s+binary", content[:4000]))


def _type(content: bytes, kind: str) -> np.dtype:
    """Of a label or a scalar, as the header's `arch` has it."""
    arch = re.search(rb'arch\s+"([^"]*)"', content[:4000])
    said = arch[1].decode("latin-1") if arch else ""
    bits = re.search(rf"{kind}=(\d+)", said)
    letter, usual = ("i", 32) if kind == "label" else ("f", 64)
    return np.dtype(f"{'>' if 'MSB' in said else '<'}{letter}{int(bits[1] if bits else usual) // 8}")


def _binary_list(content: bytes, start: int, kind: np.dtype, components: int) -> tuple[np.ndarray, int]:
    """Its numbers, and where it ends."""
    if not (head := LIST_START.match(content, start)):
        raise ValueError("a list is missing")
    values = np.frombuffer(content, kind, int(head[1]) * components, head.end())
    end = head.end() + values.nbytes
    if head[2] and content[end : end + 1] != b")":
        raise ValueError("a list is not closed")
    return values, end + len(head[2])


def binary_mesh_file(content: bytes) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Points, labels, or the two lists of compact faces."""
    header = re.search(rb"(?s)FoamFile\s*\{.*?\}", content)
    if not header:
        raise ValueError("it has no header")
    if b"vectorField" in header[0]:
        return _binary_list(content, header.end(), _type(content, "scalar"), 3)[0].reshape(-1, 3)
    labels, end = _binary_list(content, header.end(), _type(content, "label"), 1)
    return (labels, _binary_list(content, end, labels.dtype, 1)[0]) if b"Compact" in header[0] else labels


def entry(content: bytes, key: str) -> slice:
    """Where the value of the first such key stands, without its semicolon."""
    words = re.finditer(rb"(?s)" + COMMENT + rb"|(?<![\w$])(" + key.encode() + rb")\s+", content)
    if not (found := next((word for word in words if word[1]), None)):
        raise ValueError(f"it has no {key}")
    end = found.end()
    listed = re.compile(rb"nonuniform\s+List<(\w+)>(?=\s*\d+\s*\()").match(content, end)
    if listed and is_binary(content):
        _, end = _binary_list(content, listed.end(), _type(content, "scalar"), COMPONENTS[listed[1].decode()])
    return slice(found.end(), content.index(b";", end))


def with_list(content: bytes, key: str, kind: str, values: np.ndarray) -> bytes:
    """With these values (cell[, component]) of a `kind` of COMPONENTS, and all else as it was."""
    if is_binary(content):
        numbers = values.astype(_type(content, "scalar")).tobytes()
    else:
        rows = values.reshape(len(values), -1).tolist()
        form = "{}" if kind == "scalar" else "({})"
        numbers = "\n".join(["", *(form.format(" ".join(map(repr, row))) for row in rows), ""]).encode()
    old = entry(content, key)
    # A patch that says $internalField means the one value, and could not take the list.
    rest = MACRO.sub(lambda _: content[old], content[old.stop :])
    return b"%snonuniform List<%s>\n%d\n(%s)%s" % (
        content[: old.start],
        kind.encode(),
        len(values),
        numbers,
        rest,
    )

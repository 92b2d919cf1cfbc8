"""Work on the bytes of OpenFOAM's files where foamlib would guess: binary numbers, and where a list ends.

A list is written as its length and its items in brackets, such as `3(0.1 0.2 0.3)`. In a binary file, the
bytes between the brackets are raw numbers. OpenFOAM calls an integer a *label*, and a float a *scalar*.
"""

import re

import numpy as np

COMPONENTS = {"scalar": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9}
HEADER_BYTES = 4000  # how much of a file is searched for the entries of its header

COMMENT = rb"/\*.*?\*/|//[^\n]*"  # it needs the flag (?s)
HEADER = re.compile(rb"(?s)FoamFile\s*\{.*?\}")
# An empty binary list has no brackets.
LIST_START = re.compile(rb"(?s)(?:\s|" + COMMENT + rb")*(?P<length>\d+)\s*(?P<bracket>\(?)")
NONUNIFORM_LIST = re.compile(rb"nonuniform\s+List<(?P<kind>\w+)>(?=\s*\d+\s*\()")
INTERNAL_FIELD_MACRO = re.compile(rb"\$(?:[:/!]?internalField\b|\{[:/!]?internalField\})")


def is_binary(content: bytes) -> bool:
    """Return whether a file's header says that its lists are binary."""
    return re.search(rb"format\s+binary", content[:HEADER_BYTES]) is not None


def check_ascii_lists(content: bytes) -> None:
    """Raise a ValueError if a list in an ASCII file is cut short, or a list of scalars holds a stray word."""
    text = re.sub(rb"(?s)" + COMMENT, b"", content)
    are_closed = text.count(b"(") == text.count(b")")
    scalar_lists = re.findall(rb"List<scalar>\s*\d+\s*\(([^)]*)", text)
    # The letters that are allowed are those of an exponent, "infinity" and "nan".
    stray_character = re.compile(rb"(?i)[^-+.\d\seinfaty]")
    if not are_closed or any(stray_character.search(items) for items in scalar_lists):
        raise ValueError("a list is not closed, or holds more than numbers")


def binary_mesh_file(content: bytes) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Parse a binary file of a mesh.

    Returns:
        For the points, an array (point, 3). For the owners or the neighbours, a label per face. For compact
        faces, two arrays: where each face starts in the second, and the corners of all faces in a row.
    """
    header = HEADER.search(content)
    if header is None:
        raise ValueError("it has no header")
    if b"vectorField" in header[0]:
        coordinates, _ = _read_binary_list(content, header.end(), _binary_type(content, "scalar"), 3)
        return coordinates.reshape(-1, 3)
    label_type = _binary_type(content, "label")
    labels, end = _read_binary_list(content, header.end(), label_type, 1)
    if b"Compact" not in header[0]:
        return labels
    corners, _ = _read_binary_list(content, end, label_type, 1)
    return labels, corners


def entry(content: bytes, key: str) -> slice:
    """Return where the value of the first entry `key` stands in a file's `content`, without its semicolon."""
    start = _start_of_value(content, key)
    search_from = start
    nonuniform = NONUNIFORM_LIST.match(content, start)
    if nonuniform and is_binary(content):
        # Any byte of a binary list may look like a semicolon, so the search starts after the list.
        scalar_type = _binary_type(content, "scalar")
        components = COMPONENTS[nonuniform["kind"].decode()]
        _, search_from = _read_binary_list(content, nonuniform.end(), scalar_type, components)
    return slice(start, content.index(b";", search_from))


def with_list(content: bytes, key: str, kind: str, values: np.ndarray) -> bytes:
    """Return a field's file with a list of new values in one entry, and all else as it was.

    Args:
        content: The file, in ASCII or binary. The list is written in the same way.
        key: The name of the entry, such as "internalField".
        kind: What a cell holds, which is one of `COMPONENTS`.
        values: An array (cell,) or (cell, component).
    """
    if is_binary(content):
        items = values.astype(_binary_type(content, "scalar")).tobytes()
    else:
        items = _ascii_items(values, kind)
    old_entry = entry(content, key)
    before = content[: old_entry.start]
    after = content[old_entry.stop :]
    # A patch that says $internalField means the old, uniform value, and could not take the list.
    after = INTERNAL_FIELD_MACRO.sub(lambda _: content[old_entry], after)
    list_start = f"nonuniform List<{kind}>\n{len(values)}\n(".encode()
    return b"".join([before, list_start, items, b")", after])


def _ascii_items(values: np.ndarray, kind: str) -> bytes:
    """Return what stands between the brackets of an ASCII list, with a line for each cell."""
    lines = []
    for components in values.reshape(len(values), -1).tolist():
        numbers = " ".join(map(repr, components))
        lines.append(numbers if kind == "scalar" else f"({numbers})")
    return "\n".join(["", *lines, ""]).encode()


def _start_of_value(content: bytes, key: str) -> int:
    """Return the position after the first `key` that is no part of a comment, a macro or a longer word."""
    key_pattern = rb"(?<![\w$])(?P<key>" + key.encode() + rb")\s+"
    for match in re.finditer(rb"(?s)" + COMMENT + rb"|" + key_pattern, content):
        if match["key"]:
            return match.end()
    raise ValueError(f"it has no {key}")


def _binary_type(content: bytes, kind: str) -> np.dtype:
    """Return the dtype of a "label" or a "scalar", from a header such as `arch "LSB;label=32;scalar=64"`."""
    arch_entry = re.search(rb'arch\s+"([^"]*)"', content[:HEADER_BYTES])
    architecture = arch_entry[1].decode("latin-1") if arch_entry else ""
    byte_order = ">" if "MSB" in architecture else "<"
    if kind == "label":
        letter = "i"
        bits = 32
    else:
        letter = "f"
        bits = 64
    declared_bits = re.search(rf"{kind}=(\d+)", architecture)
    if declared_bits:
        bits = int(declared_bits[1])
    return np.dtype(f"{byte_order}{letter}{bits // 8}")


def _read_binary_list(content: bytes, start: int, dtype: np.dtype, components: int) -> tuple[np.ndarray, int]:
    """Return the numbers of the list at `start` as a flat array, and the position after the list."""
    head = LIST_START.match(content, start)
    if head is None:
        raise ValueError("a list is missing")
    count = int(head["length"]) * components
    values = np.frombuffer(content, dtype, count, offset=head.end())
    end = head.end() + values.nbytes
    if not head["bracket"]:
        return values, end
    if content[end : end + 1] != b")":
        raise ValueError("a list is not closed")
    return values, end + 1

"""Digests of Python files that change with what the code does, and not with its comments or layout.

A file's digest is that of its syntax tree without the docstrings. Parsing the whole package takes about a
second, so each digest is kept in the folder __pycache__ beside its file. It is looked up by the file's
content and never by its time, so a digest that is out of date cannot be found.
"""

import ast
import hashlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

DIGEST_LENGTH = 16  # hexadecimal digits

# These fields of a node tell nothing that the rest of the tree does not, or only how it was written.
IGNORED_FIELDS = {"ctx", "kind", "type_comment"}


def digest_of_text(text: str) -> str:
    """Return a short digest of a text."""
    return _digest_of_bytes(text.encode())


def digest_of_sources(paths: Iterable[Path]) -> str:
    """Return one digest of all these source files, in whatever order they are given."""
    return digest_of_text(" ".join(digest_of_source(path) for path in sorted(paths)))


def digest_of_source(path: Path) -> str:
    """Return the digest of a source file. In one that is not Python, every byte counts."""
    source = path.read_bytes()
    if path.suffix != ".py":
        return _digest_of_bytes(source)
    return _cached_syntax_digest(source, path.parent / "__pycache__" / f"{path.stem}.digest")


def syntax_digest(source: bytes) -> str:
    """Return the digest of Python code, in which comments, docstrings and formatting do not count."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # whoever imports the file will be told why
        return _digest_of_bytes(source)
    return digest_of_text(_spelled_out(tree))


def _digest_of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:DIGEST_LENGTH]


def _spelled_out(item: Any) -> str:
    """Return a text that stands for a node of a syntax tree, a list of nodes, or a plain value.

    Unlike ast.dump, it does not depend on the version of Python. A newer one gives nodes further fields,
    which are empty in code that an older one can run, so empty fields are left out.
    """
    if isinstance(item, list):
        entries = [_spelled_out(entry) for entry in item if not _is_docstring(entry)]
        return f"[{','.join(entries)}]"
    if not isinstance(item, ast.AST):
        return ascii(item)  # what repr escapes depends on the version of Unicode

    fields = []
    for name in sorted(item._fields):
        value = getattr(item, name, None)
        if name in IGNORED_FIELDS or value is None or value == []:
            continue
        if isinstance(item, ast.JoinedStr):  # some versions put empty texts between an f-string's fields
            value = [part for part in value if not _is_empty_text(part)]
        fields.append(f"{name}={_spelled_out(value)}")
    return f"{type(item).__name__}({','.join(fields)})"


def _is_docstring(node: Any) -> bool:
    """Return whether a node is a statement that is only a text, and so does nothing."""
    if not isinstance(node, ast.Expr):
        return False
    return isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def _is_empty_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and node.value == ""


@cache
def _version_of_this_file() -> bytes:
    """Return what tells the digests that this file computes from those that an edited one would."""
    return hashlib.sha256(Path(__file__).read_bytes()).digest()


@cache
def _cached_syntax_digest(source: bytes, cache_file: Path) -> str:
    """Return the code's digest from the cache's file if that is of this very code, or else put it there."""
    key = hashlib.sha256(_version_of_this_file() + source).hexdigest()
    with suppress(OSError, ValueError):  # the file is missing or damaged
        stored_key, stored_digest = cache_file.read_text().split()
        if stored_key == key and len(stored_digest) == DIGEST_LENGTH:
            return stored_digest

    digest = syntax_digest(source)
    with suppress(OSError):  # in a read-only install, every process parses the files again
        cache_file.parent.mkdir(exist_ok=True)
        # Other processes may read and write it meanwhile, so it appears by a rename.
        partial = cache_file.with_name(f"{cache_file.name}.{uuid4().hex}")
        partial.write_text(f"{key} {digest}")
        partial.replace(cache_file)
    return digest

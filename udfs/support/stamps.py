"""What a compiled kernel depends on.

numba notices a change to a kernel's own file only. A stamp covers the content of every file that the kernel's
file imports, directly or not.
"""

import ast
import hashlib
import inspect
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any


def _statements(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """Those of both branches of an ``if`` count."""
    for node in body:
        if isinstance(node, ast.If):
            yield from _statements(node.body + node.orelse)
        else:
            yield node


@cache
def _imports(path: Path) -> list[Path]:
    found = []
    for node in _statements(ast.parse(path.read_bytes()).body):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [base.with_suffix(".py"), *(base / f"{each.name}.py" for each in node.names)]
    return [each for each in found if each.is_file()]


@cache
def _stamp(path: Path) -> str:
    """Kernels import each other by relative names, and without cycles."""
    return hashlib.sha256(path.read_bytes() + "".join(map(_stamp, _imports(path))).encode()).hexdigest()


def stamp_of(function: Any) -> str:
    return _stamp(Path(inspect.getfile(function)))

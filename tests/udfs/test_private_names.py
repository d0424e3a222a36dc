"""The quick form of benchmarks/renamed.py, which runs the whole demo."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from renaming import ROOT, USERS, private_names

SLOWER = "The kernels compile and run more slowly, because "
# Each name gets a fork of one process, which spares it the loading of numba.
IN_TURN = """
import os, sys, numba, renaming
numba.njit(lambda: 0)()
for name in renaming.private_names("numba"):
    if os.fork() == 0:
        renaming.rename("numba", [name], in_library=False)
        import small_kernel
        print(name, small_kernel.is_right(), flush=True)
        os._exit(0)
    os.wait()
"""
ALL_AT_ONCE = """
import renaming
renaming.rename("numba", renaming.private_names("numba"), in_library=True)
"""
KERNEL = "import small_kernel; print(small_kernel.is_right(), len(small_kernel.add.stats.cache_hits))"


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **environment):
        path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
        own = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "0"}
        environment = os.environ | own | environment
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, text=True, capture_output=True)

    return run


def test_each_renaming_selects_the_public_path_and_the_kernel_is_right(run):
    done, names = run("-c", IN_TURN), private_names("numba")
    assert done.stdout.splitlines() == [f"{name} True" for name in names], done.stderr
    for name, line in zip(names, done.stderr.splitlines(), strict=True):
        assert line.startswith(SLOWER) and f".{name}_renamed" in line


def test_the_tuned_the_public_and_the_checked_kernels_are_kept_apart(run):
    tuned = run("-c", KERNEL)
    assert (tuned.stdout, tuned.stderr) == ("True 0\n", "")
    public = run("-c", ALL_AT_ONCE + KERNEL)
    assert public.stdout == "True 0\n" and re.fullmatch(f"{SLOWER}numba .* has no .*\n", public.stderr)
    checked = run("-c", KERNEL + "; small_kernel.is_right(16)", NUMBA_BOUNDSCHECK="1")
    assert checked.stdout == "True 0\n" and "IndexError" in checked.stderr
    assert run("-c", KERNEL).stdout == "True 1\n"


def test_a_disabled_compiler_gets_one_message(run):
    done = run("-m", "agisdb", "demo", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2 and re.fullmatch("Error: NUMBA_DISABLE_JIT is set.*\n", done.stderr)


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{each.name}" for each in node.names)


def test_private_imports_are_listed_and_stand_only_where_they_are_guarded():
    private = re.compile(r"numba\.(core|np|cpython|misc|_)|duckdb\._|_duckdb|llvmlite\..*\b_")
    paths = [path for top in ("agisdb", "udfs") for path in (ROOT / top).rglob("*.py")]
    found = [
        (str(path.resolve().relative_to(ROOT.resolve())), name)
        for path in paths
        for name in imported(ast.parse(path.read_bytes()))
        if private.match(name)
    ]
    assert found
    for path, name in found:
        library, *parts = name.split(".")
        assert path in USERS[library] and set(parts) <= set(private_names(library)), (path, name)

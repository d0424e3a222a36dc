"""A stand-in for a release of numba or DuckDB in which private names have changed. No file is altered.

A name is changed throughout the library's source, as that is imported. Some cannot be: modules, ordinary
words, and DuckDB's names, which its compiled part knows. They are changed in the files of ours that use them,
which leaves the same disagreement between the two sides.
"""

import ast
import re
from importlib.machinery import SourceFileLoader
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The first file of each has the table of private names.
USERS = {
    "numba": [f"udfs/support/{name}.py" for name in ("choice", "cache", "linking", "references", "tuned")],
    "duckdb": [f"agisdb/query/scans/{name}.py" for name in ("choice", "pushdown")],
}
_ORDINARY_WORDS = "flush py_func state library targetctx fields instance_class Dispatcher NamedTuple"


def table(library):
    """It is read without an import, which would make the choice before anything is renamed."""
    tree = ast.parse((ROOT / USERS[library][0]).read_text(encoding="utf-8"))
    (found,) = (node.value for node in tree.body if isinstance(node, ast.AnnAssign))
    return ast.literal_eval(found)


def private_names(library):
    words = re.findall(r"\w+", " ".join(f"{place} {names}" for place, names in table(library).items()))
    return [word for word in dict.fromkeys(words) if word != library]


def can_change_in_library(library, name):
    modules = {part for place in table(library) for part in place.partition(":")[0].split(".")}
    return library == "numba" and name not in {*modules, *_ORDINARY_WORDS.split()}


def rename(library, names, *, in_library):
    """This holds for the modules that are imported afterwards."""
    theirs = [name for name in names if in_library and can_change_in_library(library, name)]
    ours = [name for name in names if name not in theirs]
    usual = SourceFileLoader.get_code

    def get_code(loader, module):
        own_file = module.replace("agisdb.udfs", "udfs").replace(".", "/") + ".py"
        if module.partition(".")[0] == library:
            changed = theirs
        else:
            changed = ours if own_file in USERS[library] else []
        if changed:
            source, count = re.subn(rf"\b({'|'.join(changed)})\b", r"\1_renamed", loader.get_source(module))
            if count:
                return loader.source_to_code(source, loader.path)
        return usual(loader, module)

    SourceFileLoader.get_code = get_code

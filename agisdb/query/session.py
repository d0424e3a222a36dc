"""Read-only SQL on one committed iteration.

Each query gets a DuckDB of its own, in memory, with only the views that it names. That DuckDB never opens a
file of the database: rows reach it as Arrow streams. It holds the snapshot, and so the leases on its files,
for as long as any relation made from it lives.
"""

import copy
import glob
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from ..config import suggestion
from ..errors import AgisError, InputError
from ..sql import identifier, literal, statement
from ..store.folder import Snapshot
from . import descriptions, guard, recipes, views
from .functions import register_functions
from .narrowing import Narrowing
from .residuals import Observations
from .scans import Partitioned, new_scan

_CONFIGURATION: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
}
_SELF_DESCRIPTION = ("views", "columns")


class Session:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.state = snapshot, snapshot.state
        self._made: dict[str, pa.Table | Partitioned] = {}

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.state)

    @cached_property
    def definitions(self) -> dict[str, views.Definition]:
        return views.definitions(self.observations)

    @property
    def view_names(self) -> list[str]:
        return sorted(
            [*(name for name in self.definitions if not views.is_internal(name)), *_SELF_DESCRIPTION]
        )

    def made(self, name: str) -> pa.Table | Partitioned:
        if name not in self._made:
            self._made[name] = self.definitions[name]()  # type: ignore[operator]
        return self._made[name]

    def sql(self, query: str, /, **tables: Any) -> duckdb.DuckDBPyRelation:
        """``query`` may also be the name of a view or a recipe."""
        return _Run(self).relation(query, tables, sealed=False)

    @contextmanager
    def streaming(self, query: str, /, **tables: Any) -> Iterator[pa.RecordBatchReader]:
        """The rows as they come. What goes wrong while they are read is raised as an error of agisdb."""
        run = _Run(self)
        relation = run.relation(query, tables, sealed=True)
        try:
            with run.explaining():
                yield relation.to_arrow_reader(100_000)
        finally:
            run.con.close()

    def arrow(self, query: str, /, **tables: Any) -> pa.Table:
        with self.streaming(query, **tables) as reader:
            return reader.read_all()

    def described(
        self, query: str, columns: list[str], own: Iterable[str] = ()
    ) -> tuple[dict[str, str], dict[str, str]]:
        """Units and descriptions of the result's columns that come unchanged from a view."""
        with duckdb.connect(config=_CONFIGURATION) as con:
            parsed = guard.checked(con, self.text_of(query, own))
        plain = [name for name in columns if name.lower() not in parsed.aliases]
        units: dict[str, str] = {}
        notes: dict[str, str] = {}
        for view in sorted(parsed.tables & set(self.view_names) - set(own), reverse=True):
            for found in (
                descriptions.described(view, plain),
                descriptions.imported(self.state, view, plain),
            ):
                units, notes = units | found[0], notes | found[1]
        return units, notes

    def text_of(self, query: str, own: Iterable[str] = ()) -> str:
        word = query.strip().rstrip(";").strip().lower()
        if re.fullmatch(r"show(\s+all)?\s+tables", word):
            return statement("session/show_tables")
        if not re.fullmatch(r"\w+", word) or word in ("describe", "show"):
            return query
        if word in recipes.names():
            return recipes.text(word)
        if word in (*self.view_names, *own):
            return f"FROM {identifier(word)}"
        raise InputError(self.no_such_view(word, "view or recipe", recipes.names()))

    def no_such_view(self, name: str, what: str = "view", others: Iterable[str] = ()) -> str:
        if reason := descriptions.requirement(name.lower()):
            return f"{self.state.root} has no view {name}: it exists {reason}"
        close = suggestion(name.lower(), [*self.view_names, *others])
        return f"there is no {what} {name}{close or '; the views are ' + ', '.join(self.view_names)}"


class _Run:
    """One query's DuckDB."""

    def __init__(self, session: Session) -> None:
        self.session, self.failures = session, list[Exception]()
        # DuckDB makes this folder only if a sort or a join must spill, and removes it when it closes.
        spill = Path(tempfile.gettempdir()) / f"agisdb-{os.urandom(8).hex()}"
        self.con = duckdb.connect(config={**_CONFIGURATION, "temp_directory": str(spill)})
        self._defined: set[str] = set()
        self._own: set[str] = set()
        self._named: set[str] = set()
        self._files: list[str] = []

    def relation(self, text: str, tables: Mapping[str, Any], *, sealed: bool) -> duckdb.DuckDBPyRelation:
        """If ``sealed``, only the files that the query names can be opened; if not, ``to_csv`` works."""
        self._own = {name.lower() for name in tables}
        with self.explaining():
            query = guard.checked(self.con, self.session.text_of(text, self._own))
            self._files = query.files
            register_functions(self.con)
            self.con.register("stored_snapshot", _Holder(self.session.snapshot))
            for name, table in tables.items():
                self._register_own(name, table)
            self._named = query.tables & self.session.definitions.keys() - self._own
            self._define_all(self._named)
            if query.reads_catalogue or query.tables & set(_SELF_DESCRIPTION) - self._own:
                self._describe(comments=query.reads_catalogue)
            self._lock(query.files if sealed else None)
            relation = None if query.prefix else self.con.sql(query.text)  # a faulty query fails as written
            if narrowed := self._narrowed(query):
                return self.con.sql(query.prefix + narrowed)
            return self.con.sql(query.prefix + query.text) if relation is None else relation

    def _narrowed(self, query: guard.Query) -> str | None:
        made = {name: self.session.made(name) for name in self._named & set(views.ROW_VIEWS)}
        row_views = {name: view for name, view in made.items() if isinstance(view, Partitioned)}
        if not row_views or query.reads_catalogue:
            return None
        sources = self.session.observations.source_view()
        return Narrowing(self.con, row_views, sources, self.register).rewritten(query.tree)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.Error, pa.ArrowException, OSError, RecursionError) as error:
            if self.failures:
                raise self.failures[0] from None
            if isinstance(error, OSError) and error.errno is not None:
                raise
            raise self._translated(error) from None

    def _translated(self, error: Exception) -> BaseException:
        text = str(error).split("\n\nAt:")[0].split("Traceback (most")[0].strip()
        if isinstance(error, RecursionError):
            return InputError("the query is nested too deeply")
        if isinstance(error, duckdb.InterruptException) or text.startswith("INTERRUPT Error"):
            return KeyboardInterrupt()
        if "Out of Memory Error" in text:
            return AgisError("the query needs more memory than there is; select fewer rows or columns")
        if own := re.search(r"InputError: (.*)", text):
            return InputError(own[1])
        absent = [name for name in self._files if not _files_like(name)]
        if absent and isinstance(error, duckdb.PermissionException | duckdb.IOException):
            return InputError(_no_such_file(absent[0]))
        if table := re.match(r"Catalog Error: Table with name (.+?) does not exist", text):
            return InputError(self.session.no_such_view(table[1].strip('"'), others=self._own))
        column = re.search(r'(?:Referenced column|have a column named) "(.+?)"', text)
        if column and (close := suggestion(column[1].lower(), self._known_columns())):
            return InputError(f"there is no column {column[1]}{close}")
        return InputError(re.sub(r"^[A-Za-z ]+ Error: ", "", text))

    def _known_columns(self) -> list[str]:
        return [column for name in sorted(self._named | self._own) for column in self._columns(name).columns]

    def _columns(self, name: str) -> duckdb.DuckDBPyRelation:
        return self.con.sql(f"FROM {identifier(name)}")

    def _register_own(self, name: str, table: Any) -> None:
        if isinstance(table, duckdb.DuckDBPyRelation):
            table = table.to_arrow_table()  # it belongs to another DuckDB
        elif type(table).__module__.startswith("astropy."):
            table = table.to_pandas(index=False)
        elif type(table).__module__.startswith("pandas"):
            table = table.copy()  # the relation must not see later edits
        elif isinstance(table, pa.RecordBatchReader):
            table = table.read_all()
        elif isinstance(table, Mapping):
            table = pa.table(copy.deepcopy(dict(table)))
        try:
            self.con.register(name, table)
        except (duckdb.Error, TypeError):
            raise InputError(
                f"{name} is a {type(table).__name__}; give a DataFrame, or an Arrow or astropy table"
            ) from None

    def _define_all(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._own:
                raise InputError(f"your table {name} has the name of a view that the query needs; rename it")
            if name not in self._defined:
                self._define(name)
                self._defined.add(name)

    def _define(self, name: str) -> None:
        definition = self.session.definitions[name]
        if isinstance(definition, views.Derived):
            self._define_all(definition.needs)
            self.con.execute(statement("session/define_view", name=name, text=definition.text)).fetchall()
        else:
            self.register(name, self.session.made(name))

    def register(self, name: str, rows: pa.Table | Partitioned) -> None:
        state = self.session.state
        if isinstance(rows, Partitioned):
            state.without(*{entry.kind for entry in state.files} - set(rows.kinds)).verify_sizes()
            self.con.register(name, new_scan(rows, state, self.failures))
        else:
            self.con.register(name, rows)

    def _describe(self, *, comments: bool) -> None:
        names = [name for name in self.session.view_names if name not in self._own]
        self._define_all(name for name in names if name not in _SELF_DESCRIPTION)
        self.con.register("views", descriptions.view_table(names))
        self.con.register("columns", descriptions.column_table({}))
        relations = {name: self._columns(name) for name in names}
        layout = {
            name: dict(zip(each.columns, map(str, each.types), strict=True))
            for name, each in relations.items()
        }
        self.con.register("columns", descriptions.column_table(layout))
        if comments:
            internal = (*filter(views.is_internal, self._defined), "stored_snapshot")
            layout |= {name: dict.fromkeys(self._columns(name).columns, "") for name in internal}
            self.con.execute(";".join(descriptions.comments(layout))).fetchall()

    def _lock(self, files: list[str] | None) -> None:
        if files is not None:
            patterns = [os.path.expanduser(name) for name in files]  # noqa: PTH111
            found = [path for name in files for path in _files_like(name)]
            paths = ", ".join(map(literal, [*files, *patterns, *found]))
            self.con.execute(statement("session/confine", paths=paths)).fetchall()
        self.con.execute(statement("session/lock")).fetchall()


def _files_like(pattern: str) -> list[str]:
    return glob.glob(os.path.expanduser(pattern), recursive=True)  # noqa: PTH111, PTH207


def _no_such_file(name: str) -> str:
    if "://" in name:
        return f"{name}: a query reads local files only; download it first"
    return f"{name}: no such file{suggestion(name, _files_like(str(Path(name).parent / '*')))}"


class _Holder:
    """An empty table, through which a connection keeps a snapshot alive."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.schema({"nothing": pa.bool_()}).empty_table().__arrow_c_stream__()

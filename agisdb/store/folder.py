"""The database folder: one writer, any number of readers, and commits that a crash cannot split.

A commit copies the state file, changes the copy in one transaction, and renames it over the original. So
no reader ever holds a file that the writer needs. A file counts once a committed state lists it; the
writer removes the rest, except the sets on which a reader holds a lease. Locks and leases are ``flock``s,
which the system drops when their process ends.
"""

import fcntl
import logging
import os
import shutil
import socket
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import AgisError, InputError
from ..interruption import if_interrupted
from .files import FileSet, refuse_unusable, storage_errors, sync_folder, write_tables
from .state import STATE_FILE, State, read_state

FILES, TAGS, SCRATCH, LOCK, LEASE = "files", "tags", "scratch", "writer.lock", "lease"
_PARAMETERS = {
    "attitude": ("qx", "qy", "qz", "qw"),
    "base_attitude": ("qx", "qy", "qz", "qw"),
    "calibration": ("value",),
    "global_parameters": ("value",),
}


def _try_lock(path: Path, flags: int, mode: int) -> int | None:
    descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise OSError(f"the file system gives no locks ({error.strerror}); mount it with flock") from None
    return descriptor


def _folders(state: State) -> set[str]:
    return {entry.path.rpartition("/")[0] for entry in state.files}


def _close(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


def _remove_unless_leased(folder: Path) -> None:
    """NFS keeps an open file under another name, and so its folder too. Hence the lease is closed first.

    Before that the folder is renamed, so that no reader can take a lease on files that are about to go.
    """
    descriptor = _try_lock(folder / LEASE, os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX)
    if descriptor is None:
        return
    try:
        swept = folder.rename(folder.with_suffix(".swept"))
    finally:
        os.close(descriptor)
    shutil.rmtree(swept, ignore_errors=True)


class Snapshot:
    """The last committed state. Its files stay while this object lives, whatever is committed later."""

    def __init__(self, root: Path) -> None:
        self._leases: list[int] = []
        weakref.finalize(self, _close, self._leases)
        while True:
            self.version = version_of(root)
            self.state = read_state(root)
            # A writer removes files only after a later commit, and only while it holds their lease.
            if self._lease() or version_of(root) == self.version:
                return
            _close(self._leases)

    def _lease(self) -> bool:
        whole = True
        for folder in _folders(self.state):
            path = self.state.root / folder / LEASE
            with suppress(OSError):
                if (descriptor := _try_lock(path, os.O_RDONLY, fcntl.LOCK_SH)) is not None:
                    self._leases.append(descriptor)
                    if path.exists():
                        continue
            whole = False
        return whole


def version_of(root: Path) -> tuple[int, int] | None:
    """Differs after each commit."""
    try:
        status = (root / STATE_FILE).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _refuse_non_finite(state: State, before: State | None) -> None:
    for name, columns in _PARAMETERS.items():
        table = state.tables.get(name)
        if table is not None and (before is None or before.tables.get(name) is not table):
            finite = [np.isfinite(table[column].to_numpy()).all() for column in columns]
            if not all(finite):
                raise AgisError(f"the new {name} values are not all finite numbers; nothing was committed")


class Writer:
    def __init__(self, root: Path, committed: State | None) -> None:
        self.root, self.committed, self.scratch = root, committed, root / SCRATCH
        self._tagged: set[str] | None = None
        for folder in (self.scratch, root / FILES):
            folder.mkdir(exist_ok=True)

    @property
    def state(self) -> State:
        assert self.committed is not None
        return self.committed

    def new_set(self, kind: str) -> FileSet:
        folder = f"{FILES}/{kind}-{os.urandom(6).hex()}"
        with storage_errors(self.root / folder, "write"):
            (self.root / folder).mkdir()
            (self.root / folder / LEASE).touch()
        return FileSet(self.root, kind, folder)

    def new_scratch(self, kind: str) -> Path:
        """A new folder each time: a worker given up for lost may yet write to the last."""
        folder = self.scratch / f"{kind}-{os.urandom(6).hex()}"
        with storage_errors(folder, "write"):
            folder.mkdir()
        return folder

    def commit(self, state: State) -> None:
        _refuse_non_finite(state, self.committed)
        path, draft = self.root / STATE_FILE, self.scratch / f"state-{os.urandom(4).hex()}.duckdb"
        with storage_errors(path, "write"):
            if self.committed is not None:
                shutil.copyfile(path, draft)
            write_tables(draft, state.changes_from(self.committed))
            for folder in (
                *(_folders(state) - (_folders(self.committed) if self.committed else set())),
                FILES,
            ):
                sync_folder(self.root / folder)
            self._install(draft, state)
            self.sweep()

    def _install(self, draft: Path, state: State) -> None:
        self.committed = None  # until the rename is known to be done, nothing may be swept
        draft.replace(self.root / STATE_FILE)
        self.committed = state
        sync_folder(self.root)

    def sweep(self) -> None:
        """Remove the sets of files that no state, tag or reader needs."""
        if self.committed is None:
            return
        if self._tagged is None:
            self._tagged = self._tagged_folders()
        needed = _folders(self.committed) | self._tagged
        for folder in list((self.root / FILES).iterdir()):
            if f"{FILES}/{folder.name}" not in needed and folder.is_dir() and not folder.is_symlink():
                with suppress(OSError):
                    _remove_unless_leased(folder)

    def forget_tags(self) -> None:
        """To be called before they change."""
        self._tagged = None

    def _tagged_folders(self) -> set[str]:
        try:
            states = [
                read_state(self.root, f"{TAGS}/{path.name}", tables=False) for path in tag_files(self.root)
            ]
        except AgisError as error:
            logging.getLogger("agisdb").warning(f"a tag is damaged, so no old files are removed: {error}")
            return {f"{FILES}/{folder.name}" for folder in (self.root / FILES).iterdir()}
        return {folder for state in states for folder in _folders(state)}


def tag_files(root: Path) -> list[Path]:
    return sorted((root / TAGS).glob("*.duckdb"))


@contextmanager
def _locked(folder: Path, shown: Path) -> Iterator[None]:
    with storage_errors(shown, "write"):
        descriptor = _try_lock(folder / LOCK, os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX)
        if descriptor is None:
            holder = (folder / LOCK).read_text(errors="replace").strip() or "another process"
            raise AgisError(f"{shown} is being written by {holder}; a database has one writer at a time")
    try:
        with suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough if a forked process has a copy
        os.close(descriptor)


@contextmanager
def writing(root: Path, *, anew: bool = False) -> Iterator[Writer]:
    """Become the one writer of a database, and clear what a crash left.

    With ``anew`` the present state may be damaged, and the first commit replaces all of it.
    """
    try:
        read_state(root, tables=False)  # leave no lock file in a folder that is not ours
    except AgisError as error:
        if not anew or isinstance(error, InputError):
            raise
    with _locked(root, root):
        shutil.rmtree(root / SCRATCH, ignore_errors=True)
        with storage_errors(root, "write"):
            writer = Writer(root, None if anew else read_state(root))
        if_interrupted(partial(_kept, writer, writer.committed))
        try:
            writer.sweep()
            yield writer
        finally:
            shutil.rmtree(writer.scratch, ignore_errors=True)
            with suppress(AgisError, OSError):
                writer.sweep()


def _kept(writer: Writer, before: State | None) -> str:
    name, state = writer.root.name, writer.committed
    if not writer.root.exists():
        return "Nothing was kept."
    if state is None:
        return f"{name} is whole; `agisdb status` shows its last iteration."
    if state is before:
        return f"{name} is unchanged, at iteration {state.iteration}."
    return f"{name} keeps iteration {state.iteration}, and `agisdb solve` goes on from there."


@contextmanager
def _removed_if_empty(folder: Path) -> Iterator[None]:
    """After a failure. On NFS, the folder could not go while its lock file was open."""
    try:
        yield
    except BaseException:
        with suppress(OSError):
            folder.rmdir()
        raise


@contextmanager
def creating(root: Path) -> Iterator[Writer]:
    """Build a database beside its place, and move it there once it is whole."""
    refuse_unusable(root)
    if root.is_mount():
        raise InputError(f"{root} is a mount point; name a new folder inside it")
    if root.exists() and not (root.is_dir() and not any(root.iterdir())):
        raise InputError(f"{root} already exists; remove it, or choose another name")
    if not root.parent.is_dir():
        raise InputError(f"cannot create {root}: there is no folder {root.parent}")
    draft = root.with_name(f".{root.name}.partial")
    if_interrupted(
        lambda: f"{root.name} {'is complete' if (root / STATE_FILE).exists() else 'was not created'}."
    )
    with storage_errors(root, "write"):
        draft.mkdir(exist_ok=True)
    with _removed_if_empty(draft), _locked(draft, root):
        try:
            with storage_errors(root, "write"):
                for folder in (FILES, SCRATCH):
                    shutil.rmtree(draft / folder, ignore_errors=True)
                writer = Writer(draft, None)
            yield writer
            with storage_errors(root, "write"):
                shutil.rmtree(writer.scratch, ignore_errors=True)
                draft.replace(root)
                sync_folder(root.parent)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise

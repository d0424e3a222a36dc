"""A large folder in TMPDIR, which the next run removes if this one is killed."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .files import storage_errors

PREFIX, LEASE = "agisdb-scratch-", "lease"


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Its maker holds a lock on a file in it. The system frees that however the process ends."""
    root = Path(tempfile.gettempdir())
    _remove_abandoned(root)
    with storage_errors(root, "write"):
        folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    try:
        with (folder / "draft").open("wb") as lease:
            with suppress(OSError):  # Without locks there is no lease, and no other run touches the folder.
                fcntl.flock(lease, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / "draft").rename(folder / LEASE)
            yield folder
    finally:
        _remove(folder)


def _remove(folder: Path) -> None:
    """NFS keeps a file that is still open or mapped. A free lease then has the next run remove the folder."""
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        (folder / LEASE).touch()


def _remove_abandoned(root: Path) -> None:
    for folder in root.glob(f"{PREFIX}*"):
        with suppress(OSError):
            if folder.is_symlink() or folder.stat().st_uid != os.getuid():
                continue
            with (folder / LEASE).open("r+b") as lease:
                fcntl.flock(lease, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove(folder)

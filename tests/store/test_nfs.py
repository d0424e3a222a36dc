"""Against a stand-in for NFS, where removing an open file only renames it until it is closed."""

import errno
import itertools
import mmap
import os
from contextlib import suppress
from pathlib import Path

import pytest

import agisdb
from agisdb.store.folder import FILES, Snapshot, creating, writing
from agisdb.store.state import read_state
from agisdb.store.temporary import temporary_folder

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="the stand-in reads /proc")


def is_open(inode):
    inodes = {int(line.split()[4]) for line in Path("/proc/self/maps").read_text().splitlines()}
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            inodes.add(descriptor.stat().st_ino)
    return inode in inodes


@pytest.fixture(autouse=True)
def nfs(monkeypatch):
    unlink, rmdir, numbers = os.unlink, os.rmdir, itertools.count()

    def unlink_or_rename(name, *, dir_fd=None):
        status = os.stat(name, dir_fd=dir_fd, follow_symlinks=False)
        if status.st_nlink > 1 or not is_open(status.st_ino):
            return unlink(name, dir_fd=dir_fd)
        if Path(name).name.startswith(".nfs"):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        os.rename(name, Path(name).with_name(f".nfs{next(numbers):04}"), src_dir_fd=dir_fd, dst_dir_fd=dir_fd)

    def rmdir_without_closed_files(name, *, dir_fd=None):
        folder = Path(name) if dir_fd is None else Path(f"/proc/self/fd/{dir_fd}", name)
        for path in folder.glob(".nfs*"):
            if not is_open(path.stat().st_ino):
                unlink(path)
        rmdir(name, dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", unlink_or_rename)
    monkeypatch.setattr(os, "rmdir", rmdir_without_closed_files)


def unlisted(root):
    listed = {Path(entry.path).parent.name for entry in read_state(root).files}
    return {folder.name for folder in (root / FILES).iterdir()} - listed


def test_a_solve_leaves_no_swept_folder_and_a_reader_keeps_its_own(db):
    root, reader = db.path, Snapshot(db.path)
    db.solve(iterations=2, threads=1)
    assert unlisted(root) and all((root / entry.path).exists() for entry in reader.state.files)
    del reader
    db.solve(iterations=1, threads=1)
    with writing(root):
        pass
    assert unlisted(root) == set() and not (root / "scratch").exists()


def test_a_failed_creation_leaves_no_draft(tmp_path):
    with pytest.raises(agisdb.InputError, match="bad input"), creating(tmp_path / "new.agis"):
        raise agisdb.InputError("bad input")
    assert list(tmp_path.iterdir()) == []


def mapped_file(folder):
    (folder / "table").write_bytes(b"rows")
    with (folder / "table").open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def test_a_scratch_file_that_is_still_mapped_does_not_fail_a_creation(tmp_path):
    with creating(tmp_path / "new.agis") as writer:
        mapped = mapped_file(writer.scratch)
    mapped.close()
    assert [path.name for path in tmp_path.iterdir()] == ["new.agis"]


def test_a_temporary_folder_that_could_not_go_is_removed_by_a_later_run(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with temporary_folder() as folder:
        mapped = mapped_file(folder)
    with temporary_folder():
        assert folder.exists()
    mapped.close()
    with temporary_folder():
        pass
    assert list(tmp_path.iterdir()) == []

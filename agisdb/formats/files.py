"""Input files: finding them, and opening them whether plain, gzipped or inside a zip."""

import glob
import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..arguments import InMemory, PathLike
from ..errors import AgisError, InputError

TABLE_SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".ecsv", ".fits", ".fit", ".xml", ".vot", ".votable")
MAX_DECOMPRESSED_BYTES = 64 * 2**30
MAX_EXPANSION = 200  # real tables shrink 2 to 20 times
_ALWAYS_ALLOWED_BYTES = 64 * 2**20
_LITTER = (".", "__MACOSX", "~$")
_DOCUMENTS = ("readme", "read_me", "licen", "md5sum")
_GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")


class InputFile(NamedTuple):
    """A file on disk, or one member of a zip."""

    path: Path
    member: str | None = None
    size: int = 0
    among_others: bool = False  # found in a folder or zip, or by a pattern

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path} ({self.member})"

    @property
    def name(self) -> str:
        return self.path.name if self.member is None else PurePosixPath(self.member).name


Input = InputFile | InMemory


def find_inputs(given: Iterable[PathLike | InMemory], more_suffixes: Sequence[str] = ()) -> list[Input]:
    """The tables among files, folders (searched downwards), glob patterns and zips, each once.

    Within a folder or a zip, a table is known by its suffix: a usual one, or one of `more_suffixes`.
    """
    found: list[Input] = []
    seen = set()
    for each in given:
        if isinstance(each, InMemory):
            found.append(each)
            continue
        named = Path(each).expanduser()
        for path in _expand(named, more_suffixes):
            with _explained(path):
                status = path.stat()
            if (identity := (status.st_dev, status.st_ino or path.resolve())) not in seen:
                seen.add(identity)
                found += members(path, path is not named, more_suffixes)
    if not found:
        raise InputError("No input file was given.")
    return found


def _expand(path: Path, more_suffixes: Sequence[str]) -> list[Path]:
    if path.is_dir():
        files = list(_walk(path, more_suffixes))
        if not files:
            raise InputError(f"{path}: the folder holds no table ({', '.join(TABLE_SUFFIXES)}).")
        return files
    if path.exists():
        return [path]
    matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
    if not matches:
        raise InputError(f"{path}: no such file or folder.")
    return [file for match in matches for file in _expand(Path(match), more_suffixes)]


def _walk(folder: Path, more_suffixes: Sequence[str]) -> Iterator[Path]:
    with _explained(folder), os.scandir(folder) as scan:
        entries = sorted(scan, key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir(follow_symlinks=False) and not entry.name.startswith(_LITTER):
            yield from _walk(folder / entry.name, more_suffixes)
        elif _is_table(entry.name, ".zip", *more_suffixes) and entry.is_file():
            yield folder / entry.name


def _is_table(name: str, *more_suffixes: str) -> bool:
    """Whether a name inside a folder or zip is a table, not a read-me or an operating system's litter."""
    hidden = any(part.startswith(_LITTER) for part in name.removeprefix("./").split("/"))
    suffixes = (*TABLE_SUFFIXES, ".dat", *more_suffixes)
    is_document = PurePosixPath(name).name.lower().startswith(_DOCUMENTS)
    return not (hidden or is_document) and name.lower().removesuffix(".gz").endswith(suffixes)


def members(path: Path, among_others: bool = False, more_suffixes: Sequence[str] = ()) -> list[InputFile]:
    """The file itself, or the tables in it if it is a zip."""
    with _explained(path):
        with path.open("rb", buffering=0) as stream:
            if not stream.read(4).startswith(_ZIP):
                return [InputFile(path, None, stream.seek(0, os.SEEK_END), among_others)]
        names = {entry.filename: entry.file_size for entry in _archive(path).infolist()}
    if "[Content_Types].xml" in names or "META-INF/manifest.xml" in names:
        raise InputError(f"{path}: this is a spreadsheet workbook. Save it as CSV, with identifiers as text.")
    tables = sorted(name for name in names if _is_table(name, *more_suffixes))
    if not tables:
        raise InputError(f"{path}: the zip holds no table ({', '.join(TABLE_SUFFIXES)}).")
    return [InputFile(path, name, names[name], True) for name in tables]


def _archive(path: Path) -> zipfile.ZipFile:
    status = path.stat()
    return _cached_archive(path.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=1)
def _cached_archive(path: Path, *_version: int) -> zipfile.ZipFile:
    """Reading a zip's directory anew for each of its thousands of members would take quadratic time."""
    return zipfile.ZipFile(path)


@contextmanager
def _explained(file: object) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{file}: no such file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: the compressed file is truncated or damaged ({error}).") from None
    except (OSError, RuntimeError) as error:
        raise InputError(f"{file}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None


@contextmanager
def opened(file: InputFile) -> Iterator[IO[bytes]]:
    """The decompressed content, seekable and at its start."""
    with ExitStack() as stack:
        with _explained(file):
            stream: IO[bytes]
            if file.member is None:
                packed_bytes = file.size
                stream = stack.enter_context(file.path.open("rb"))
            else:
                archive = _archive(file.path)
                entry = archive.getinfo(file.member)
                packed_bytes = entry.compress_size
                _check_size(file, entry.file_size, packed_bytes)
                stream = _unpack(file, stack.enter_context(archive.open(entry)), packed_bytes, stack)
            for _ in range(2):  # browsers sometimes gzip a gzipped download
                magic = stream.read(2)
                stream.seek(0)
                if magic != _GZIP:
                    break
                stream = _unpack(file, gzip.GzipFile(fileobj=stream, mode="rb"), packed_bytes, stack)
        yield stream


def _unpack(file: InputFile, packed: Any, packed_bytes: int, stack: ExitStack) -> IO[bytes]:
    plain = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=_ALWAYS_ALLOWED_BYTES))  # noqa: SIM115
    while block := packed.read(2**22):
        _check_size(file, plain.tell() + len(block), packed_bytes)
        try:
            plain.write(block)
        except OSError as error:
            raise AgisError(
                f"{file}: cannot unpack into {tempfile.gettempdir()}: {error.strerror}."
            ) from None
    plain.seek(0)
    return plain


def _check_size(file: InputFile, plain_bytes: int, packed_bytes: int) -> None:
    if plain_bytes > min(MAX_DECOMPRESSED_BYTES, max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed_bytes)):
        raise InputError(
            f"{file}: the decompressed size is over the limit of {MAX_DECOMPRESSED_BYTES // 2**30} GiB, "
            f"or of {MAX_EXPANSION} times the compressed size. If it is sound, decompress it first."
        )

"""The tables of an input, whatever its format, which is told from the content."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from ..faults import Fault
from ..files import Input, InputFile, opened
from . import delimited, fits, objects, parquet, votable
from .layout import encoding_of
from .stored import StoredTable

_BY_ASTROPY = {
    "ipac": re.compile(r"\A\\(fixlen|\w+ *=| )|\|\n\| *(long|int|double|float|real|char) *\|"),
    "mrt": re.compile(r"\nByte-by-byte Description of file"),
    "aastex": re.compile(r"\\begin\{deluxetable"),
    "latex": re.compile(r"\\begin\{tabular"),
}


@contextmanager
def stored_tables(source: Input) -> Iterator[list[StoredTable]]:
    if isinstance(source, InputFile):
        with opened(source) as stream:
            yield _tables(stream)
    else:
        yield objects.tables(source.content)


def _tables(stream: IO[bytes]) -> list[StoredTable]:
    head = stream.read(2048)
    stream.seek(0)
    if head.startswith(b"PAR1"):
        return parquet.tables(stream)
    if head.startswith(b"SIMPLE  ="):
        return fits.tables(stream)
    text = head.decode(encoding_of(head), "replace").lstrip()
    if "<VOTABLE" not in text and re.search(r"<(!doctype\s+html|html|body)\b", text, re.I):
        title = re.search(r"<(?:title|h1)>\s*([^<]+)", text, re.I)
        says = f" ({title[1].strip()!r:.100})" if title else ""
        raise Fault(f"this is a web page{says}, probably an error page, and not a table. Download it again")
    if text.startswith("<"):
        return votable.tables(stream, encoding_of(head))
    if re.match(r'\{\s*"|\[\s*[{\]]', text):
        raise Fault("this is JSON, perhaps an error message. Tables are Parquet, CSV, ECSV, FITS or VOTable")
    if "\n#---Details of Columns" in text:
        raise Fault(
            "this is VizieR's plain-text layout. Ask VizieR for tab-separated values, a VOTable or FITS"
        )
    for name, mark in _BY_ASTROPY.items():
        if mark.search(text):
            return _by_astropy(stream, name)
    return delimited.tables(stream)


def _by_astropy(stream: IO[bytes], name: str) -> list[StoredTable]:
    from astropy.io import ascii

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            table = ascii.read(stream.read().decode(errors="replace").splitlines(), format=name, guess=False)
        except (ValueError, IndexError, KeyError) as error:
            raise Fault(f"the {name.upper()} table is damaged ({error!s:.200})") from None
    return objects.tables(_with_whole_angles(table))


def _with_whole_angles(table: Any) -> Any:
    """The journals' tables give a position in seven columns, which become two of sexagesimal text."""
    if {"RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"} <= set(table.colnames):
        table["RAhms"] = [f"{h}:{m}:{s}" for h, m, s in table.iterrows("RAh", "RAm", "RAs")]
        parts = table.iterrows("DE-", "DEd", "DEm", "DEs")
        table["DEdms"] = [f"{'-' if str(sign) == '-' else '+'}{d}:{m}:{s}" for sign, d, m, s in parts]
        table.remove_columns(["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"])
    return table

"""Runs the examples of the manual, and writes their real output into the pages.

    python docs/examples.py [PAGE.md ...]

A page's blocks run in order, in an empty folder:

- ``<!-- data: PATH -->`` puts that file of the outside data, in ../shared/data, into the folder.
- A block below ``<!-- file: NAME -->`` is saved as that file.
- Each ``$ agisdb`` command of a ``console`` block is run. If any line stands below it, that is its output.
- A ``python`` block is run. If an ``output`` block follows it, that is what it prints.

A picture that the examples draw takes the place of the one of that name in docs/images, if the page shows it.
The tests run the same examples, and hold the pages to the real output by the rules in comparison.py.
"""

import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from agisdb.commands import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OUTSIDE_DATA = ROOT.parent / "shared" / "data"
DATA = re.compile(r"<!-- data: (\S+) -->")
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r'^\$ ((?:"[^"]*"|\\\n|[^"\n])*)\n((?:(?!\$ ).*\n)*)', re.MULTILINE)
_ITERATIONS = re.compile(r"(^ *\d+  \w.* s   objective .*\n)+", re.MULTILINE)


class Output(NamedTuple):
    start: int  # of the shown text in its page
    shown: str
    real: str


def has_examples(page: Path) -> bool:
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return any(language in ("python", "console") for _, language, _ in blocks)


def outputs(page: Path) -> Iterator[Output]:
    """Runs the page's examples in the current folder."""
    names, printed = {"__name__": "example"}, ""
    for name in DATA.findall(page.read_text(encoding="utf-8")):
        shutil.copyfile(OUTSIDE_DATA / name, Path(name).name)
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        file, language, text = block.groups()
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            printed = _run_python(text, page, names)
        elif language == "output":
            yield Output(block.start(3), text, printed)
        elif language == "console":
            for command in _COMMAND.finditer(text):
                said = _run_command(command[1])
                if command[2]:
                    yield Output(block.start(3) + command.start(2), command[2], said)


def _run_python(code: str, page: Path, names: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as screen:
        exec(compile(code, str(page), "exec"), names)
    return _tidied(screen.getvalue())


def _run_command(command: str) -> str:
    """Output and messages, as a terminal shows them."""
    program, *arguments = shlex.split(command.replace("\\\n", " "), comments=True)
    screen, status = io.StringIO(), None
    with redirect_stdout(screen), redirect_stderr(screen):
        try:
            main(arguments)
        except SystemExit as stop:
            status = stop.code
    if program != "agisdb" or status:
        raise RuntimeError(f"{command}\n{screen.getvalue()}")
    return _tidied(screen.getvalue())


def _tidied(text: str) -> str:
    """With one line for all iterations, and without the folder's name or the notice of a first run."""
    text = _ITERATIONS.sub("...\n", text.replace(f"{Path.cwd()}{os.sep}", ""))
    return "".join(f"{line.rstrip()}\n" for line in text.splitlines() if not line.startswith("Compiling for"))


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        found = list(outputs(page))
        for picture in Path().glob("*.png"):
            if f"(images/{picture})" in text:
                small = Image.open(picture).convert("RGB").quantize()
                small.save(page.parent / "images" / picture, optimize=True)
    for start, shown, real in reversed(found):
        text = text[:start] + real + text[start + len(shown) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    for each in [Path(name).resolve() for name in sys.argv[1:]] or filter(has_examples, PAGES):
        print(each.name, flush=True)
        refresh(each)

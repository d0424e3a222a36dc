"""Runs benchmarks and prints one table: ``run.py [--size 0.1] [NAME...]``. Size 1 is that of the docs."""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.table import Table

HERE = Path(__file__).parent
USUAL = ["realistic", "galaxy", "passes", "lsqr", "queries", "workers", "refit", "missions"]


def main():
    known = sorted({path.stem for path in HERE.glob("*.py")} - {"run", "harness", "commands"})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}; default: {' '.join(USUAL)}"
    )
    parser.add_argument("--size", type=float, default=0.1)
    parser.add_argument("--folder", type=Path, help="keep the databases here, and use them again")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    sys.path.append(str(HERE.parent))
    table = Table("benchmark", "what", "value", "unit", "target")
    with tempfile.TemporaryDirectory(prefix="agisdb-") as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        for name in arguments.names or USUAL:
            print(f"Running {name}", file=sys.stderr)
            for row in importlib.import_module(name).measure(folder, arguments.size):
                print(f"{row.what}: {row.value:.4g} {row.unit}", file=sys.stderr)
                table.add_row(name, row.what, f"{row.value:.4g}", row.unit, row.target or "")
    Console(markup=False, width=None if sys.stdout.isatty() else 160).print(table)


if __name__ == "__main__":
    main()

"""Makes the archive of small databases that later versions must still open, solve and roll back.

Run it once for each format version, with the first release that writes it, and keep the older archives:

    PYTHONPATH=FOLDER_OF_THAT_RELEASE python tests/store/make_fixture.py NAME...

The names are keys of `stored_databases.FURTHER`. Choose those that hold what is new in the format.
Beside each database stands what that release showed of it: as stored, after going on, and after a rollback.
"""

import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import stored_databases as stored

import agisdb
from agisdb.store.state import FORMAT_VERSION


def record(original, folder):
    name = original.path.stem
    (original.path / "writer.lock").write_text("")
    database = agisdb.open(shutil.copytree(original.path, original.path.with_name(f"{name}-copy.agis")))

    def save_views(stage):
        views = {view: stored.shown(database, view) for view in stored.view_names(database)}
        stored.save(views, folder / f"{name}-{stage}.parquet")

    save_views("stored")
    for stage, options in stored.STAGES.items():
        database.solve(**stored.FURTHER[name] | options, **stored.QUIET)
        stored.save(stored.solution(database), folder / f"{name}-{stage}.parquet")
    database.rollback(stored.TAG)
    save_views("rolled-back")
    shutil.move(original.path, folder)


def main(archive, names):
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as kept:
        folder = Path(scratch)
        solved = stored.solved(folder)
        makers = {
            "solved": lambda: solved,
            "epochs": lambda: stored.epochs(folder, solved),
            "stopped": lambda: stored.stopped(folder),
            "open": lambda: stored.open_weights(folder),
            "prior": lambda: stored.prior(folder, solved),
            "sky": lambda: stored.sky(folder, solved),
            "orbits": lambda: stored.orbits(folder),
            "sampled": lambda: stored.sampled(folder),
        }
        for database in [makers[name]() for name in names]:
            record(database, Path(kept))
        with tarfile.open(archive, "w:xz", preset=9) as tar:
            for path in sorted(Path(kept).iterdir()):
                tar.add(path, path.name)


if __name__ == "__main__":
    main(Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.xz"), sys.argv[1:])

"""The functions that make a database, or a catalogue or a forecast without one."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import pyarrow as pa

from . import advice
from .arguments import (
    Columns,
    Config,
    PathLike,
    TableLike,
    folder_path,
    settings_changes,
    table_inputs,
)
from .compiling import compiled_meanwhile
from .database import Database
from .engine.executor import Threads, one_blas_thread
from .engine.integrity import refuse_damage
from .engine.launch import open_executor
from .engine.resources import Resources
from .errors import InputError
from .ingest.mission import mission_state
from .progress import progress_bar
from .query.status import Scaling
from .solver import configure
from .store.folder import creating, writing
from .store.state import STATE_FILE
from .store.temporary import temporary_folder

P = ParamSpec("P")
Result = TypeVar("Result")
Tables = TableLike | Iterable[TableLike]


def _with_tables_in_settings(function: Callable[P, Result]) -> Callable[P, Result]:
    """Where ``config`` has a table in place of a file's name, it is a temporary file during the call."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> Result:
        from .formats.tables import tables_as_files
        from .simulator.recipe import FILE_SETTINGS

        config = options.get("config")
        if not (isinstance(config, Mapping) and isinstance(config.get("simulation"), Mapping)):
            return function(*arguments, **options)
        with ExitStack() as files:
            simulation = files.enter_context(tables_as_files(config["simulation"], FILE_SETTINGS))
            if isinstance(simulation.get("scan"), Mapping):
                simulation["scan"] = files.enter_context(
                    tables_as_files(simulation["scan"], ["attitude_file"])
                )
            if isinstance(simulation.get("sky"), Database):
                simulation["sky"] = simulation["sky"].path
            options["config"] = {**config, "simulation": simulation}
            return function(*arguments, **options)

    return call


@_with_tables_in_settings
def simulate(
    path: PathLike,
    preset: str | None = None,
    *,
    config: Config | None = None,
    sources: int | None = None,
    seed: int | None = None,
    columns: Columns = None,
    progress: bool = True,
    **resources: Any,
) -> Database:
    """Create a database of simulated observations, with their truth."""
    from .formats.side import column_choices
    from .simulator.plan import plan_mission
    from .simulator.recipe import SettingsFile

    with (
        creating(folder_path(path)) as writer,
        open_executor(Resources.of(resources, SettingsFile), writer.scratch) as executor,
        progress_bar("Simulating", progress) as bar,
    ):
        executor.on_task = bar.update
        with column_choices(columns):
            plan = plan_mission(
                preset, Path(config) if isinstance(config, str | os.PathLike) else config, sources, seed
            )
        writer.commit(mission_state(plan, writer, executor, settings_changes(config)[1]))
        scaling = Scaling.of(writer.state)
    if scaling:
        logging.getLogger("agisdb").info(scaling.notice)
    return Database(path)


def import_files(
    path: PathLike,
    files: Tables,
    *,
    config: Config | None = None,
    radial_velocities: TableLike | None = None,
    columns: Columns = None,
    progress: bool = True,
    **resources: Any,
) -> Database:
    """Create or extend a database, from a mission folder or from epoch astrometry in files or in memory."""
    from .formats.side import column_choices
    from .ingest.mission_folder import extend_mission, import_mission
    from .ingest.mission_tables import is_mission_folder
    from .refit.importing import import_epochs, read_radial_velocities

    root, inputs, changes = folder_path(path), table_inputs(files, "files"), settings_changes(config)
    folders = [each for each in inputs if isinstance(each, Path) and is_mission_folder(each)]
    if folders and (len(inputs) > 1 or radial_velocities is not None):
        raise InputError(
            f"{folders[0]} is a mission folder: import it alone, with its radial velocities in its sources"
        )
    with column_choices(columns):
        velocities = read_radial_velocities(radial_velocities)
    with (
        (writing if (root / STATE_FILE).exists() else creating)(root) as writer,
        open_executor(Resources.of(resources), writer.scratch) as executor,
        progress_bar("Importing", progress) as bar,
    ):
        executor.on_task, before = bar.update, writer.committed
        if before is not None and before.is_mission != bool(folders):
            kind = "a mission" if before.is_mission else "epoch astrometry"
            raise InputError(f"{root} holds {kind}, and {inputs[0]} does not")
        if before is not None:
            refuse_damage(before, executor)
        if not folders:
            state = import_epochs(inputs, changes, velocities, writer, executor)
        elif before is None:
            state = import_mission(folders[0], changes if config is not None else None, writer, executor)
        else:
            state = configure.reconfigured(
                extend_mission(folders[0], writer, executor), *changes, writer, executor
            )
        writer.commit(state)
    advice.warn(changes[1], advice.unused(state, changes[0]))
    if before is not None and before.has("prior"):
        advice.warn(root.name, ["its prior is dropped: give it to the next solve again"])
    if before is None and state.is_mission:
        advice.warn(root.name, advice.outside_the_mission(state.settings))
    return Database(root)


def fit(
    files: Tables,
    out: PathLike | None = None,
    *,
    model: str = "6p",
    weights: str | None = None,
    radial_velocities: TableLike | None = None,
    all_rows: bool = False,
    epoch_rv: TableLike | None = None,
    periods: Sequence[float] | str | None = None,
    jitter: bool = False,
    prior: TableLike | None = None,
    epoch_photometry: TableLike | None = None,
    posterior: bool = False,
    sizes: Sequence[float] | str | None = None,
    eccentricities: str | None = None,
    samples: PathLike | None = None,
    seed: int | None = None,
    columns: Columns = None,
    whole: bool = True,
    threads: int | None = None,
    progress: bool = True,
) -> pa.Table:
    """Fit each source of some epoch astrometry. Returns the catalogue, and writes it to ``out`` if given.

    ``epoch_rv``, ``periods`` (the shortest and the longest, in days) and ``jitter`` are for the models
    ``orbit`` and ``auto``, and ``epoch_photometry`` is for ``auto``. The weights are by default ``archive``
    for single stars, and ``formal`` otherwise.
    ``posterior`` adds percentiles and the evidence, for a prior of ``periods``, ``sizes`` (in mas) and
    ``eccentricities``. Its draws depend on the ``seed``, and are written to the file ``samples``.
    ``prior`` is an earlier catalogue, with which the sources are fitted jointly.
    ``columns`` says which column of those tables plays a role, as in ``{"radial_velocity": "RVel[m/s]"}``.
    Unless ``whole``, only a few columns are returned, so that the catalogue in ``out`` never is in memory.
    """
    from .formats.side import column_choices
    from .formats.writers import check_output, write_table
    from .priors.reading import read_prior
    from .query.descriptions import described
    from .refit.fit import refit, refit_with_orbits
    from .refit.importing import read_radial_velocities
    from .refit.orbits.options import orbit_options, with_posterior
    from .refit.orbits.photometry import read_epoch_photometry
    from .refit.orbits.velocity_table import read_epoch_rv
    from .refit.spool import Spool

    options = orbit_options(
        model,
        weights,
        all_rows,
        periods,
        jitter,
        epoch_rv is not None,
        epoch_photometry is not None,
        prior is not None,
    )
    options = with_posterior(options, posterior, sizes, eccentricities, seed, samples is not None)
    outputs = [Path(each).expanduser() for each in (out, samples) if each is not None]
    for path in outputs:
        check_output(path)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(f"{samples}: the samples and the catalogue need a file each")
    inputs = table_inputs(files, "files")
    executor = Threads(threads)
    with column_choices(columns):
        velocities = read_radial_velocities(radial_velocities)
        earlier = None if prior is None else read_prior(prior)
        by_epoch = None if epoch_rv is None else read_epoch_rv(epoch_rv)
        photometry = None if epoch_photometry is None else read_epoch_photometry(epoch_photometry)
    with temporary_folder() as scratch:
        spool = Spool(scratch)
        with (
            compiled_meanwhile("pass") if options is None else nullcontext(),
            progress_bar("Fitting", progress) as bar,
            one_blas_thread(),
        ):
            executor.on_task = bar.update
            if options is None:
                refit(spool, inputs, weights, model, all_rows, velocities, executor, earlier)
            else:
                refit_with_orbits(spool, inputs, options, executor, velocities, by_epoch, photometry, earlier)
        if out is not None:
            rows = spool.reader()
            units, descriptions = described("catalogue", rows.schema.names)
            write_table(rows, outputs[0], units=units, descriptions=descriptions)
        if samples is not None:
            from .refit.orbits.samples import write_samples

            write_samples(spool.samples(), outputs[-1])
        return spool.reader().read_all() if whole else spool.summary


@_with_tables_in_settings
def forecast(
    preset: str | None = None,
    *,
    config: Config | None = None,
    sources: int | None = None,
    seed: int | None = None,
    total: bool = False,
    probes: int | None = None,
    blocks: str | None = None,
    draw: bool = False,
    vary: Mapping[str, Iterable[Any]] | Iterable[str] | None = None,
    prior: TableLike | None = None,
    columns: Columns = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
    threads: int | None = None,
    progress: bool = True,
    **resources: Any,
) -> pa.Table:
    """The formal errors that a mission would give each source, with the settings of ``simulate``.

    ``total`` adds the errors of the global solution, from random ``probes``, and injected effects' biases.
    With the ``blocks`` SACG that solution includes the global parameters.
    ``draw`` makes a mock catalogue: the five parameters with one draw of their errors, and the truth.
    ``vary`` maps settings to lists of values; the rows then repeat for each combination.
    ``prior`` is an earlier catalogue or forecast, whose information is added to the sources that it has.
    On Dask, the workers must see this process's temporary folder, which TMPDIR names.
    """
    from .design.priors import matched_prior
    from .design.request import Request
    from .design.results import work_out
    from .design.sweep import plan_sweep
    from .formats.side import column_choices
    from .formats.writers import check_output, write_table

    if out is not None:
        check_output(out := Path(out).expanduser())
    if report is not None:
        from .report import document
        from .report.forecast.page import render

        document.check_path(report := Path(report).expanduser())
    request = Request(total, probes, blocks, draw, skies=report is not None)
    where = Resources.of({"threads": threads, **resources})
    with column_choices(columns):
        sweep = plan_sweep(preset, config, sources, seed, vary, total)
        earlier = None if prior is None else matched_prior(prior, (each.design for each in sweep.variants))
    with (
        compiled_meanwhile("linear algebra", "probes") if total else nullcontext(),
        temporary_folder() as scratch,
        open_executor(where, scratch) as executor,
        progress_bar("Forecasting", progress) as bar,
    ):
        result = work_out(sweep, request, executor, bar, scratch, earlier)
    result.announce()
    table = result.table
    if out is not None:
        units, descriptions = result.notes()
        write_table(table.to_reader(), out, units=units, descriptions=descriptions)
    if report is not None:
        document.write(render(result, preset or "demo"), Path(report))
    return table

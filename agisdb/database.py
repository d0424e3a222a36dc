"""The object that notebooks and commands both use. What is slow to import loads on first use."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb
import pyarrow as pa

from . import advice
from .analysis import selection
from .analysis.frame import solution as frame
from .analysis.joint import drops_prior, prior_of, with_prior
from .arguments import Columns, Config, PathLike, TableLike, folder_path, settings_changes
from .compiling import compiled_meanwhile
from .engine.executor import Executor, Threads
from .engine.integrity import checked, refuse_damage
from .engine.launch import open_executor
from .engine.resources import Resources
from .errors import AgisError, InputError
from .progress import Bar, progress_bar
from .query.status import Status, cautions_of
from .solver import configure
from .solver.options import TOLERANCE_MAS, SolveOptions
from .solver.solve import Iteration, solve, updates_text
from .store import tags
from .store.folder import Snapshot, Writer, version_of, writing
from .store.state import State, read_state

if TYPE_CHECKING:
    from astropy.table import Table

    from .query.session import Session
    from .refit.survey.completeness import Completeness
    from .report.monitor import Monitor
    from .report.plots import Plots


def _reconfigured(config: Config | None, writer: Writer, executor: Executor) -> State:
    before, (changes, origin) = writer.state, settings_changes(config)
    state = configure.reconfigured(before, changes, origin, writer, executor)
    advice.warn(origin, advice.unused(state, changes))
    return state


class Database:
    """A database folder. Each query sees the iteration that was last committed, and holds no lock.

    Methods that pass over the data take ``threads``, ``memory`` (such as "8GB"), and for Dask one of
    ``workers``, ``scheduler`` and ``client``.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = folder_path(path)
        read_state(self.path, tables=False)
        self._last: Session | None = None

    @property
    def _session(self) -> "Session":
        from .query.session import Session

        if self._last is None or self._last.snapshot.version != version_of(self.path):
            self._last = Session(Snapshot(self.path))
        return self._last

    @contextmanager
    def _working(
        self, doing: str, progress: bool, resources: Mapping[str, Any]
    ) -> Iterator[tuple[Writer, Executor, Bar]]:
        self._last = None
        with (
            writing(self.path) as writer,
            open_executor(Resources.of(resources), writer.scratch) as executor,
            progress_bar(doing, progress) as bar,
        ):
            executor.on_task = bar.update
            refuse_damage(writer.state, executor)
            yield writer, executor, bar

    def configure(self, config: Config, *, progress: bool = True, **resources: Any) -> None:
        """Change the calibration model, the knots or the globals. The present values carry over."""
        with self._working("Applying the settings", progress, resources) as (writer, executor, _):
            writer.commit(_reconfigured(config, writer, executor))

    def solve(
        self,
        blocks: str | None = None,
        *,
        scheme: str = "auto",
        weights: str | None = None,
        iterations: int | None = None,
        order: str = "S[ACG]",
        tolerance_mas: float = TOLERANCE_MAS,
        model: str | None = None,
        all_rows: bool = False,
        periods: tuple[float, float] | str | None = None,
        jitter: bool = False,
        epoch_rv: TableLike | None = None,
        config: Config | None = None,
        prior: TableLike | None = None,
        epoch_photometry: TableLike | None = None,
        posterior: bool = False,
        sizes: Sequence[float] | str | None = None,
        eccentricities: str | None = None,
        samples: PathLike | None = None,
        seed: int | None = None,
        columns: Columns = None,
        callback: Callable[[Iteration], object] | None = None,
        progress: bool = True,
        **resources: Any,
    ) -> Iteration:
        """Iterate until converged, or at most ``iterations`` times more; return the last iteration.

        ``prior`` is an earlier catalogue to solve jointly with. It stays until another, or "none", is given.
        ``callback`` is given each iteration once it is committed.
        ``config`` is applied first, as by ``configure``. ``status`` sums up the result, and its cautions are
        logged as warnings. ``periods``, ``jitter`` and ``epoch_rv`` are for the models orbit and auto.
        ``epoch_photometry`` is for auto. ``columns`` says which column of those tables plays a role.
        ``posterior``, ``sizes``, ``eccentricities``, ``samples`` and ``seed`` are as in ``agisdb.fit``.
        """
        from .formats.side import column_choices
        from .refit.orbits.options import orbit_options, with_posterior

        if iterations is not None and iterations < 1:
            raise InputError(f"iterations must be 1 or more, not {iterations}")
        has_prior = (
            read_state(self.path, tables=False).has("prior") if prior is None else not drops_prior(prior)
        )
        orbits = orbit_options(
            model,
            weights,
            all_rows,
            periods,
            jitter,
            epoch_rv is not None,
            epoch_photometry is not None,
            has_prior,
        )
        orbits = with_posterior(orbits, posterior, sizes, eccentricities, seed, samples is not None)
        if samples is not None:
            from .formats.writers import check_output
            from .query.export import refuse_database_folder

            refuse_database_folder(samples := Path(samples).expanduser())
            check_output(samples)
        with column_choices(columns):
            earlier = prior_of(prior)
            if orbits is not None:
                from .refit.orbits.photometry import read_epoch_photometry
                from .refit.orbits.velocity_table import read_epoch_rv

                by_epoch = None if epoch_rv is None else read_epoch_rv(epoch_rv)
                photometry = None if epoch_photometry is None else read_epoch_photometry(epoch_photometry)
        with (
            compiled_meanwhile("linear algebra", "inner steps") if orbits is None else nullcontext(),
            self._working("Solving", progress, resources) as (writer, executor, bar),
        ):
            state = _reconfigured(config, writer, executor)
            if orbits is not None:
                from .refit.companions.request import Search
                from .refit.companions.solve import solve_orbits

                others = {"blocks": blocks, "scheme": scheme, "order": order, "tolerance_mas": tolerance_mas}
                search = Search.of(state, orbits, by_epoch, photometry, earlier, **others)
                solving = solve_orbits(search, writer, executor)
            else:
                options = SolveOptions.of(
                    state, blocks, scheme, weights, order, tolerance_mas, model, all_rows
                )
                state = with_prior(state, earlier, options, writer, executor)
                if blocks is None:
                    advice.warn(self.path.name, advice.unsolved_globals(state))
                solving = solve(
                    state, writer, executor, options, iterations, frame.during_solve, bar.inner_step
                )
            with closing(solving) as steps:
                for last in steps:
                    bar.describe(f"Iteration {last.iteration}: {updates_text(last)}")
                    if callback is not None:
                        callback(last)
            cautions = cautions_of(writer.state)
            if samples is not None:
                from .refit.orbits.samples import write_samples

                write_samples(
                    (each.table("orbits", "samples") for each in writer.state.partitions), Path(samples)
                )
        for caution in cautions:
            logging.getLogger("agisdb").warning(caution, extra={"in_summary": True})
        return last

    def find_events(
        self,
        threshold: float | None = None,
        *,
        insert: bool = False,
        progress: bool = True,
        **resources: Any,
    ) -> pa.Table:
        """Search for hits and clanks of ``threshold`` sigma or more; return the view ``attitude_events``.

        The default is 6, or more where the mission has so many knot intervals that chance would reach it.
        With ``insert`` the attitude gets a multiple knot at each, and the next solve fits them.
        """
        from .analysis.events import search as events

        with self._working("Searching the residuals", progress, resources) as (writer, executor, _):
            return events.find(writer, executor, threshold, insert)

    def select(
        self,
        *,
        target: int | None = None,
        max_relegation: float = selection.MAX_RELEGATION,
        min_density_deg2: float | None = None,
        level: int | None = None,
        magnitude_bins: Sequence[selection.MagnitudeBin] = (),
        noise_floor_mas: float = 0.0,
        progress: bool = True,
        **resources: Any,
    ) -> pa.Table:
        """Choose the primary sources of the next solve; return the number of sources by reason.

        A magnitude bin is its bright end, its faint end, and its least number of primary sources.
        """
        criteria = selection.Criteria(
            target, max_relegation, min_density_deg2, level, magnitude_bins, noise_floor_mas
        )
        with self._working("Selecting", progress, resources) as (writer, executor, _):
            return selection.select(writer, executor, criteria, Resources.of(resources))

    def rotate(
        self,
        reference: TableLike | None = None,
        *,
        acceleration: bool | None = None,
        columns: Columns = None,
        progress: bool = True,
        **resources: Any,
    ) -> pa.Table:
        """Align sources and attitude to the reference; return the orientation and the spin that did it.

        A new reference, and whether to fit the solar system's acceleration, hold for later solves too.
        """
        from .analysis.frame.reference import read_reference
        from .formats.side import column_choices

        with column_choices(columns):
            sources = None if reference is None else read_reference(reference)
        with self._working("Rotating", progress, resources) as (writer, executor, _):
            return frame.rotate(writer, executor, sources, acceleration)

    def covariance(
        self,
        sources: Iterable[int] | None = None,
        *,
        mean: str | None = None,
        where: str | None = None,
        weighted: bool = False,
        probes: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        **resources: Any,
    ) -> pa.Table:
        """Uncertainties that include the errors of attitude, calibration, globals and frame.

        With ``sources``, return their joint covariance, one element a row. With ``mean``, return the mean of
        that column over the rows of ``catalogue`` ``where`` a condition holds, and its uncertainty. With
        neither, store total uncertainties for all sources, and return those of the parallax by magnitude.
        """
        from .analysis.covariance.request import Request

        request = Request(sources, mean, where, weighted, probes, seed)
        with (
            compiled_meanwhile("probes"),
            self._working("Computing covariances", progress, resources) as (writer, executor, _),
        ):
            return request.answer(writer, executor, self.sql)

    def orbit(
        self,
        source_id: int,
        *,
        star_mass: float | TableLike | None = None,
        star_mass_error: float = 0.0,
        flux_ratio: float = 0.0,
        columns: Columns = None,
    ) -> pa.Table:
        """One source's elements, as ``name``, ``value``, ``error`` and ``unit``.

        A posterior adds the percentiles ``p16``, ``p50`` and ``p84``. The star's mass, in solar masses or as
        a table by source, adds the companion's. ``flux_ratio`` is its flux over the star's.
        """
        from .formats.side import column_choices
        from .refit.companions.elements import elements, star_of
        from .refit.companions.source import Source

        source = Source.of(self._session, source_id)
        with column_choices(columns):
            star = star_of(source.source_id, star_mass, star_mass_error, flux_ratio)
        return elements(source, star)

    def detection_limits(
        self,
        source_id: int | None = None,
        *,
        star_mass: float | TableLike | None = None,
        eccentricity: float | None = None,
        at: Sequence[float] | None = None,
        where: str | None = None,
        columns: Columns = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> pa.Table:
        """By period, the sizes at which the model auto would find 50 and 90 % of a source's companions.

        Without a source, return those of all sources, or of those ``where`` a condition on ``catalogue``
        holds. ``star_mass`` is a number of solar masses, or a table of them by source.
        ``at`` lists the periods, in days. The eccentricities are by default any up to 0.8.
        """
        from .formats.side import column_choices
        from .refit.companions.limits import detection_limits
        from .refit.companions.source import Source
        from .refit.companions.star_masses import number_or_table, star_mass_of

        if source_id is None:
            return self.completeness(
                star_mass=star_mass,
                eccentricity=eccentricity,
                at=at,
                where=where,
                columns=columns,
                threads=threads,
                progress=progress,
            ).limits
        if where is not None:
            raise InputError("give either a source or a condition where, not both")
        source, executor = Source.of(self._session, source_id), Threads(threads)
        with column_choices(columns):
            mass, _ = star_mass_of(number_or_table(star_mass), source.source_id)
        with progress_bar("Injecting orbits", progress) as bar:
            executor.on_task = bar.update
            return detection_limits(source, mass, eccentricity, at, executor)

    def completeness(
        self,
        *,
        star_mass: float | TableLike | None = None,
        eccentricity: float | None = None,
        at: Sequence[float] | None = None,
        where: str | None = None,
        cuts: str | None = None,
        columns: Columns = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> "Completeness":
        """The ``limits`` of all sources, and the ``map`` of their mean chance to show a companion.

        The arguments are those of ``detection_limits``. ``cuts`` is the condition on ``catalogue`` that
        makes an orbit a candidate; the map then also has the chance of that.
        """
        from .formats.side import column_choices
        from .refit.companions.star_masses import number_or_table
        from .refit.survey.completeness import completeness

        executor = Threads(threads)
        with column_choices(columns):
            masses = number_or_table(star_mass)
        with progress_bar("Injecting orbits", progress) as bar:
            executor.on_task = bar.update
            return completeness(self._session, masses, eccentricity, at, where, cuts, executor)

    def sql(self, query: str, /, **tables: Any) -> duckdb.DuckDBPyRelation:
        """A read-only query, or the name of a view. Keyword arguments name DataFrames or tables of your own.

        The relation stays on the iteration that is committed now, for as long as it is kept.
        """
        return self._session.sql(query, **tables)

    def table(self, query: str = "catalogue", /, **tables: Any) -> "Table":
        """As ``sql``, but an astropy table. Columns that keep a view's name have its unit and description."""
        from .query import export

        return export.astropy_table(self._session, query, tables)

    def recipe(self, name: str) -> duckdb.DuckDBPyRelation:
        """A ready-made query; ``agisdb sql --list`` names them."""
        from .query import recipes

        return self._session.sql(recipes.text(name))

    def export(
        self,
        path: PathLike,
        table: str | None = None,
        *,
        epoch: float | None = None,
        layout: str = "table",
        across_scan: bool = True,
        source_id: int | None = None,
    ) -> None:
        """Write a view, by default the catalogue; the suffix picks the format.

        The layout "mission" writes a mission folder instead, "epochs" DR4 epoch astrometry, and "transits"
        the table of one source that samplers of orbits read.
        """
        from .query import export
        from .query.mission_export import write_mission
        from .refit.companions.samplers import export_transits
        from .refit.companions.source import Source
        from .refit.export import export_epochs

        target = Path(path).expanduser()
        export.check_request(target, table, epoch, layout, across_scan, source_id)
        if layout == "mission":
            write_mission(self._session, target)
        elif layout == "epochs":
            export_epochs(self._session, target, across_scan)
        elif layout == "transits":
            export_transits(Source.of(self._session, source_id), target)
        else:
            export.write_view(self._session, target, table, epoch)

    def status(self) -> Status:
        """Sizes, the last iteration, the solution's ``result`` in a few figures, and ``cautions``."""
        return Status.of(self._session.state)

    def __repr__(self) -> str:
        try:
            return repr(self.status())
        except (AgisError, OSError) as error:
            return f"<agisdb database: {error}>"

    def _repr_html_(self) -> str | None:
        try:
            return self.status()._repr_html_()
        except (AgisError, OSError):
            return None

    @property
    def plot(self) -> "Plots":
        """The plots of the report, one by one: ``db.plot.convergence(ax)``."""
        from .report.plots import Plots

        return Plots(lambda: self._session)

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML file about the last committed iteration, and return its path."""
        from .report.page import write_report

        target = Path(path).expanduser()
        write_report(self._session, target)
        return target

    def monitor(self, host: str = "127.0.0.1", port: int = 8642) -> "Monitor":
        """Serve the report live, in the background, until the result is closed. Port 0 takes any free one."""
        from .report.monitor import Monitor

        monitor = Monitor(self.path, host, port)
        print(f"Monitoring {self.path} at {monitor.url}", file=sys.stderr, flush=True)
        return monitor

    def check(self, *, threads: int | None = None, progress: bool = True) -> int:
        """Verify all files' checksums, and return their number. An ``AgisError`` lists the damaged ones."""
        return checked(self.path, threads, progress)

    def tag(self, name: str, *, delete: bool = False) -> None:
        """Name the last committed iteration, with its settings, so that ``rollback`` can return to it."""
        if delete:
            tags.delete(self.path, name)
        else:
            tags.add(self.path, name)

    def tags(self) -> pa.Table:
        """The columns are ``name``, ``iteration`` and ``created_utc``."""
        return tags.listed(self.path)

    def rollback(self, name: str) -> None:
        """Return to a tag. What came after it is lost, unless it has a tag too."""
        self._last = None
        tags.roll_back(self.path, name)

"""``db.plot``: each plot of the report, on axes of the user's own."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa
from matplotlib.axes import Axes

from ..arguments import TableLike
from ..query.session import Session
from . import convergence, focal_plane, instrument, sky, source
from .companions import orbit, posterior, vetting
from .companions.completeness import completeness
from .companions.limits import detection_limits
from .reader import Reader


class Plots:
    """Each method draws the last committed iteration on ``ax``, or on a new figure, and returns the axes.

    ``parameter`` is ra, dec, parallax, pmra or pmdec. ``frame`` is equatorial, galactic or ecliptic, and
    ``level`` a HEALPix level up to 7, by default one that suits the number of sources.
    """

    def __init__(self, session: Callable[[], Session]) -> None:
        self._session = session

    def _draw(
        self,
        plot: Callable[..., None],
        ax: Axes | None,
        *options: Any,
        inches: tuple[float, float] = (6.4, 4.2),
    ) -> Axes:
        reader = Reader(self._session())
        if ax is not None:
            plot(reader, ax, *options)
            return ax
        from matplotlib import pyplot

        figure, new = pyplot.subplots(figsize=inches, layout="constrained")
        try:
            plot(reader, new, *options)
        except BaseException:
            pyplot.close(figure)
            raise
        return new

    def convergence(self, ax: Axes | None = None) -> Axes:
        """The updates of each block by iteration, and the parallax errors if the truth is known."""
        return self._draw(convergence.convergence, ax)

    def update_histogram(self, ax: Axes | None = None) -> Axes:
        """The parallax updates of the last iteration."""
        return self._draw(convergence.update_histogram, ax)

    def error_histogram(self, ax: Axes | None = None, *, parameter: str = "parallax") -> Axes:
        """Estimated minus true over the formal uncertainty, against a unit Gaussian."""
        return self._draw(convergence.error_histogram, ax, parameter)

    def by_magnitude(self, ax: Axes | None = None, *, parameter: str = "parallax") -> Axes:
        """Formal uncertainties, and actual errors if the truth is known."""
        return self._draw(convergence.by_magnitude, ax, parameter)

    def gamma(self, ax: Axes | None = None) -> Axes:
        """The PPN parameter by iteration."""
        return self._draw(convergence.gamma, ax)

    def density_map(
        self, ax: Axes | None = None, *, frame: str = "equatorial", level: int | None = None
    ) -> Axes:
        """Sources per square degree."""
        return self._draw(sky.density_map, ax, frame, level)

    def update_map(
        self, ax: Axes | None = None, *, frame: str = "equatorial", level: int | None = None
    ) -> Axes:
        """The median parallax update of the last iteration."""
        return self._draw(sky.update_map, ax, frame, level)

    def error_map(
        self,
        ax: Axes | None = None,
        *,
        parameter: str = "parallax",
        frame: str = "equatorial",
        level: int | None = None,
    ) -> Axes:
        """The median of estimated minus true."""
        return self._draw(sky.error_map, ax, parameter, frame, level)

    def uncertainty_map(
        self,
        ax: Axes | None = None,
        *,
        parameter: str = "parallax",
        frame: str = "equatorial",
        level: int | None = None,
    ) -> Axes:
        """The median formal uncertainty."""
        return self._draw(sky.uncertainty_map, ax, parameter, frame, level)

    def attitude_errors(self, ax: Axes | None = None) -> Axes:
        """About the satellite's x, y and z, by time: formal, and actual if the truth is known."""
        return self._draw(instrument.attitude_errors, ax)

    def attitude_correction(self, ax: Axes | None = None) -> Axes:
        """The along-scan correction that the block A found for epoch astrometry."""
        return self._draw(instrument.attitude_correction, ax)

    def attitude_noise(self, ax: Axes | None = None) -> Axes:
        """The excess noise along and across scan, by time."""
        return self._draw(instrument.attitude_noise, ax)

    def basic_angle(self, ax: Axes | None = None) -> Axes:
        """Its offset in each calibration interval."""
        return self._draw(instrument.basic_angle, ax)

    def focal_plane(self, ax: Axes | None = None, *, statistic: str = "mean") -> Axes:
        """The ``mean`` or the ``scatter`` of the along-scan residuals of each CCD and field."""
        return self._draw(focal_plane.focal_plane, ax, statistic)

    def track(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's fitted path on the sky, with its transits. By default one with a clear parallax."""
        return self._draw(source.track, ax, source_id)

    def source_residuals(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's along-scan residuals by time."""
        return self._draw(source.source_residuals, ax, source_id)

    def periodogram(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """How well orbits of each period fit one source. By default that with the most significant orbit."""
        return self._draw(orbit.periodogram, ax, source_id)

    def orbit(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's orbit about the barycentre, with its transits."""
        return self._draw(orbit.orbit, ax, source_id)

    def orbit_residuals(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's along-scan residuals by the phase of its orbit."""
        return self._draw(orbit.orbit_residuals, ax, source_id)

    def velocities(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's radial velocities by phase, less their zero points, with the fitted curve."""
        return self._draw(orbit.velocities, ax, source_id)

    def residuals_by_scan_angle(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's residuals by scan angle, where an unresolved pair shows."""
        return self._draw(vetting.residuals_by_scan_angle, ax, source_id)

    def residuals_by_flux(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """One source's residuals by its flux, where a variable star with a neighbour shows."""
        return self._draw(vetting.residuals_by_flux, ax, source_id)

    def residual_periodogram(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """The periodogram of one source's residuals, with the periods of the scanning law."""
        return self._draw(vetting.residual_periodogram, ax, source_id)

    def velocity_residuals(self, ax: Axes | None = None, *, source_id: int | None = None) -> Axes:
        """The residuals of one source's radial velocities, by time."""
        return self._draw(vetting.velocity_residuals, ax, source_id)

    def corner(
        self,
        ax: Axes | None = None,
        *,
        source_id: int | None = None,
        star_mass: float | TableLike | None = None,
        star_mass_error: float = 0.0,
        flux_ratio: float = 0.0,
    ) -> Axes:
        """One source's posterior, in pairs of elements. The star's mass gives the companion's."""
        return self._draw(
            posterior.corner, ax, source_id, star_mass, star_mass_error, flux_ratio, inches=(10, 10)
        )

    def allowed_companions(
        self,
        ax: Axes | None = None,
        *,
        source_id: int | None = None,
        star_mass: float | TableLike | None = None,
        star_mass_error: float = 0.0,
        flux_ratio: float = 0.0,
    ) -> Axes:
        """The periods and masses that one source's posterior allows."""
        return self._draw(posterior.allowed_companions, ax, source_id, star_mass, star_mass_error, flux_ratio)

    def detection_limits(self, ax: Axes | None = None, *, limits: pa.Table) -> Axes:
        """The result of ``db.detection_limits``: in masses if it has them, and else in mas."""
        return self._draw(lambda _, axes: detection_limits(axes, limits), ax)

    def completeness(self, ax: Axes | None = None, *, map: pa.Table, level: str | None = None) -> Axes:
        """The ``map`` of ``db.completeness``, at the level detected, orbit or candidate.

        The default is the strictest level that it has.
        """
        return self._draw(lambda _, axes: completeness(axes, map, level), ax)

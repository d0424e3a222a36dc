"""What the ``[simulation]`` table of a configuration file holds."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..config import MAX_EFFECTS, Effect, Expression, Positive, Section

MAX_SOURCES = 2_000_000_000
MAX_YEARS = 50
MAX_EVENTS = 100_000
SLOWEST_PRECESSION = 1.5
NOISE_KNOTS_PER_CORRELATION, MAX_NOISE_KNOTS = 2, 6_000_000

Fraction = Annotated[float, Field(ge=0, le=1)]
Day = Annotated[float, Field(ge=0, le=MAX_YEARS * 366)]
Days = Annotated[float, Field(gt=0, le=MAX_YEARS * 366)]
Mas = Annotated[float, Field(ge=0, le=10_000)]
SignedMas = Annotated[float, Field(ge=-10_000, le=10_000)]
Magnitude = Annotated[float, Field(ge=-2, le=30)]
Sigma = Annotated[float, Field(ge=1e-6, le=1e6)]  # The uncertainty of an observation, in mas.
Factor = Annotated[float, Field(ge=0.001, le=1000)]

PAPER_NOISE = (
    (13.0, 0.092, 0.52),
    (15.0, 0.23, 1.35),
    (17.0, 0.59, 4.0),
    (18.0, 0.96, 7.6),
    (19.0, 1.6, 16.0),
    (20.0, 2.9, 38.0),
    (21.0, 5.6, 95.0),  # extrapolated
)


class Scan(Section):
    law: Literal["revolving", "gaia"] = "revolving"
    solar_aspect_deg: float = Field(default=45.0, ge=10, le=90)
    # The spin axis's speed over the Sun's. If it is negative, the axis goes round the other way.
    precession: float = Field(default=4.220745, ge=-20, le=20)
    spin_arcsec_s: float = Field(default=59.9605, ge=0.1, le=1000)  # at scale 1
    precession_phase_deg: float = Field(default=0.0, ge=-720, le=720)  # Both are those at the start.
    spin_phase_deg: float = Field(default=0.0, ge=-720, le=720)
    attitude_file: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.attitude_file and (others := sorted(self.model_fields_set - {"attitude_file"})):
            raise ValueError(f"attitude_file is the whole scanning law; leave out {others[0]}")
        if self.law == "gaia" and (others := sorted(self.model_fields_set - {"law"})):
            raise ValueError(f'the real scanning law has its own {others[0]}; set law = "revolving"')
        if abs(self.precession) < SLOWEST_PRECESSION:
            raise ValueError(
                f"precession must be {SLOWEST_PRECESSION} or more, or -{SLOWEST_PRECESSION} or less, "
                f"not {self.precession:g}"
            )
        return self

    @property
    def is_scalable(self) -> bool:
        return self.law != "gaia" and not self.attitude_file


class Gates(Section):
    enabled: bool = False
    # A gate, and the magnitude that a source must be brighter than to get it.
    thresholds: tuple[tuple[Literal[12, 11, 10, 9, 8, 7, 4], Magnitude], ...] = (
        (12, 12.0),
        (11, 11.5),
        (10, 11.0),
        (9, 10.25),
        (8, 9.5),
        (7, 8.75),
        (4, 7.5),
    )
    fuzz_mag: float = Field(default=0.2, ge=0, le=100)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(a[0] <= b[0] or a[1] <= b[1] for a, b in pairwise(self.thresholds)):
            raise ValueError("thresholds must run from long gates and faint sources to short and bright")
        return self


class Outliers(Section):
    fraction: Fraction = 0.0
    sigmas: float = Field(default=50.0, gt=0, le=10_000)


class ExcessNoise(Section):
    fraction: Fraction = 0.0
    mas: Mas = 1.5


class Binaries(Section):
    fraction: Fraction = 0.0
    semi_major_axis_mas: tuple[Annotated[Mas, Field(gt=0)], Annotated[Mas, Field(gt=0)]] = (0.5, 10.0)
    period_days: tuple[Positive, Positive] = (10.0, 1000.0)


class Gap(Section):
    day: Day
    length_days: Days


class Jitter(Gap):
    al_mas: Mas = 0.0
    ac_mas: Mas = 0.0


class AttitudeNoise(Section):
    rms_mas: Mas  # about each axis
    correlation_time_s: Positive


class Wobble(Section):
    amplitude_mas: Mas
    period_s: float = Field(ge=1e-3)
    phase_deg: float = 0.0


class Event(Section):
    day: Day | None = None
    count: int | None = Field(default=None, ge=0, le=MAX_EVENTS)  # at random times, with random signs
    axis: Literal["x", "y", "z"] = "z"
    decay_s: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.day is None) == (self.count is None):
            raise ValueError("give either day or count")
        return self


class Hit(Event):
    rate_mas_s: SignedMas


class Clank(Event):
    angle_mas: SignedMas


class Injection(Effect):
    """An effect that the simulated instrument has. Its parameters are ``value`` plus noise of ``rms``."""

    value: float | Expression | tuple[float, ...] = 0.0  # type: ignore[assignment]
    rms: float | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.rms is None and "value" not in self.model_fields_set:
            raise ValueError("an injected effect needs rms or value")
        return self


class Simulation(Section):
    sources: int | None = Field(default=None, ge=1, le=MAX_SOURCES)
    seed: int = Field(default=1, ge=0, lt=2**63)
    scale: float | None = Field(default=None, ge=1e-5, le=1)
    sources_at_full_scale: int = Field(default=1_000_000, ge=1, le=1000 * MAX_SOURCES)
    start_year: float = Field(default=2015.0, ge=1960, le=2060)
    years: float = Field(default=5.0, ge=0.001, le=MAX_YEARS)
    gamma: float = Field(default=1.0, ge=-10, le=10)

    # It is uniform, galaxy, one or more tables, or a simulated database.
    sky: str | tuple[str, ...] = Field(default="uniform", min_length=1)
    magnitudes: tuple[Magnitude, Magnitude] | None = None
    magnitude_law: Literal["uniform", "counts", "by_position"] | None = None
    quasar_fraction: Fraction = 0.1
    reference_error_mas: Annotated[Mas, Field(gt=0)] = 0.01
    source_error_mas: Mas = 20.0
    acceleration_mas_yr: SignedMas = 0.0  # of the solar system, towards the Galactic centre

    scan: Scan = Scan()
    field_size: float = Field(default=1.0, ge=0.01, le=100)
    ccd_rows: int = Field(default=7, ge=1, le=7)
    af_strips: int = Field(default=9, ge=1, le=9)
    ccds_file: str | None = Field(default=None, min_length=1)
    grazing_transits: bool | None = None  # By default they are observed, unless there is a ccds_file.
    gates: Gates = Gates()
    orbit_file: str | None = None
    planets_file: str | None = None

    dead_time: float = Field(default=0.0, ge=0, le=0.9)
    dead_stretch_days: Days = 2.0
    gap: tuple[Gap, ...] = ()
    gaps_file: str | tuple[str, ...] | None = None

    noise: bool = True
    noise_curve: tuple[tuple[float, Sigma, Sigma], ...] = Field(default=PAPER_NOISE, min_length=1)
    noise_exposure_s: float | None = Field(default=None, ge=1e-6, le=1e9)  # that the curve holds for
    window_edges: tuple[Magnitude, ...] = Field(default=(), max_length=15)
    calibration_floor_mas: Mas | tuple[Mas, ...] = 0.0  # or one for each window class
    noise_factor: Factor | tuple[tuple[Magnitude, Factor], ...] = 1.0  # the true noise over the stated
    lost_transits: Fraction | tuple[tuple[Magnitude, Fraction], ...] = 0.0
    forecast_losses: Literal["drawn", "expected"] | None = None
    ac_brighter_than: float = 13.0
    sky_mapper_al: bool = True

    calibration_rms_mas: Mas = 0.0
    inject: tuple[Injection, ...] | None = Field(default=None, max_length=MAX_EFFECTS)
    outliers: Outliers = Outliers()
    excess_noise: ExcessNoise = ExcessNoise()
    binaries: Binaries = Binaries()
    jitter: tuple[Jitter, ...] = ()
    attitude_noise: AttitudeNoise | None = None
    wobble: tuple[Wobble, ...] = ()
    hit: tuple[Hit, ...] = ()
    clank: tuple[Clank, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.magnitudes and self.magnitudes[0] > self.magnitudes[1]:
            raise ValueError("magnitudes must be [brightest, faintest]")
        for name in ("noise_curve", "noise_factor", "lost_transits"):
            curve = getattr(self, name)
            if isinstance(curve, tuple) and not curve:
                raise ValueError(f"{name} is a number, or a list of one [G, value] or more")
            if isinstance(curve, tuple) and any(a[0] >= b[0] for a, b in pairwise(curve)):
                raise ValueError(f"the magnitudes of {name} must rise")
        if any(a >= b for a, b in pairwise(self.window_edges)):
            raise ValueError("the magnitudes of window_edges must rise")
        floors, classes = self.calibration_floor_mas, len(self.window_edges) + 1
        if isinstance(floors, tuple) and len(floors) != classes:
            raise ValueError(
                f"calibration_floor_mas has {len(floors)} values, and window_edges makes {classes} window "
                "classes; give one value for each, or a single number"
            )
        if not self.scan.is_scalable and self.scale not in (None, 1.0):
            law = "an attitude_file" if self.scan.attitude_file else "the real scanning law"
            raise ValueError(f"{law} cannot be scaled")
        names = [effect.name for effect in self.inject or ()]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two injected effects are named {name!r}")
        return self

    @property
    def expects_losses(self) -> bool:
        """Whether a forecast counts each transit by its chance of being kept, where a simulation draws lots.

        By default it does for real stars under the real law. Gaia has drawn their lots, and ours would only
        add to the difference.
        """
        is_real = self.scan.law == "gaia" and self.sky_file is not None
        losses = self.forecast_losses or ("expected" if is_real else "drawn")
        return bool(self.lost_transits) and losses == "expected"

    @property
    def observes_grazing(self) -> bool:
        """Whether to observe an image that is beside all CCDs in the field's centre, and only drifts on to
        one.
        """
        return not self.ccds_file if self.grazing_transits is None else self.grazing_transits

    @property
    def sky_model(self) -> str:
        """The name of the model that the sky is drawn from; empty for a table or a database."""
        return "" if self.sky_file else str(self.sky)

    @property
    def sky_file(self) -> str | tuple[str, ...] | None:
        return None if self.sky in ("uniform", "galaxy") else self.sky

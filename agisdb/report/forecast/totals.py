"""What the global solution adds to a forecast's report: total errors, their spectrum, and biases."""

from functools import partial

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from ...analysis.systematics.spectrum import Spectrum
from ...design.results import Forecast
from ...models.healpix import pixel_of
from .. import sky, style
from ..document import MAP, Picture, picture
from ..reader import floats
from ..style import PARAMETERS
from ..tables import Table, number
from . import curves

MOST_EFFECT_MAPS = 6
PARALLAX = list(PARAMETERS).index("parallax")


def _beside_formal(forecast: Forecast, ax: Axes) -> None:
    """The five parameters of one mission, or the parallax of each of several."""
    series = [
        (table, "parallax", each.name)
        for table, each in zip(forecast.errors, forecast.sweep.variants, strict=True)
    ]
    if len(series) == 1:
        series = [(forecast.errors[0], name, each.title) for name, each in PARAMETERS.items()]
    lines = []
    for table, name, text in series:
        ratio = floats(table, f"{name}_error_total") / floats(table, f"{name}_error")
        with_ratio = table.append_column("ratio", pa.array(ratio, from_pandas=True))
        lines.append((*curves.by_magnitude(with_ratio, "ratio"), text))
    what = "error" if len(forecast.errors) == 1 else "parallax error"
    curves.plot(ax, lines, "What attitude and calibration add", "G [mag]", f"Total over formal {what}", False)
    ax.set_ylim(bottom=min(1.0, *(np.nanmin(ys, initial=1.0) for _, ys, _ in lines)) - 0.02)


def _spectrum(forecast: Forecast, ax: Axes) -> None:
    table, totals = forecast.errors[0], forecast.totals[0]
    assert totals.draws is not None
    solved, unit = np.isfinite(totals.errors[:, PARALLAX]), curves.unit_of([table])
    spectrum = Spectrum(floats(table, "ra")[solved], floats(table, "dec")[solved])
    own = spectrum.of_independent(floats(table, "parallax_error")[solved])
    parts = {
        "Each source's own noise": np.full(len(spectrum.degrees), own),
        "Attitude and calibration": spectrum.of(totals.draws[solved, :, PARALLAX]),
        "Injected effects": spectrum.of(totals.bias[solved, PARALLAX, None]),
    }
    lines = [
        (spectrum.degrees, power * unit.per_mas**2, text) for text, power in parts.items() if power.any()
    ]
    curves.plot(
        ax, lines, "Angular power of the parallax errors", "Degree ℓ", f"$C_ℓ$ [{unit.name}² sr]", True
    )
    ax.xaxis.set_major_locator(style.RoomyLocator(integer=True))


def error_pictures(forecast: Forecast, which: str) -> list[Picture]:
    pictures = [
        picture(partial(_beside_formal, forecast), "Medians over the sources, in bins of one magnitude.")
    ]
    if np.isfinite(forecast.totals[0].errors).any():
        caption = (
            f"Of the sources' mean errors in HEALPix pixels{which}. Degree ℓ is about 180° / ℓ on the sky."
        )
        pictures.append(picture(partial(_spectrum, forecast), caption))
    return pictures


def _map(table: pa.Table, bias: np.ndarray, title: str, per: str, which: str) -> Picture:
    solved = np.isfinite(bias)
    level = sky.level_for(None, int(solved.sum()))
    pixel = pixel_of(floats(table, "ra")[solved], floats(table, "dec")[solved], level)
    pixels, own = np.unique(pixel, return_inverse=True)
    means = np.bincount(own, bias[solved]) / np.bincount(own)
    level_of_all, scatter = bias[solved].mean(), bias[solved].std()
    offset = level_of_all if abs(level_of_all) > scatter else 0.0  # or the map would be of one colour
    unit, large = (style.unit_for(each) for each in (np.quantile(np.abs(means - offset), 0.98), abs(offset)))
    less = f", less {number(offset, large.per_mas)} {large.name}{per}" if offset else ""
    values = pa.table({"pixel": pixels, "value": means - offset})
    shown = sky.Map(title, f"Bias{less} [{unit.name}{per}]", values, level, unit.per_mas, signed=True)
    caption = f"Means over each pixel's sources{which}." + (
        " Their overall mean is taken off." if offset else ""
    )
    return picture(lambda ax: sky.draw_map(ax, shown, "ecliptic"), caption, MAP)


def bias_maps(forecast: Forecast, which: str) -> list[Picture]:
    """Of the first mission: each parameter, and where there are several effects, the largest in parallax."""
    table, totals = forecast.errors[0], forecast.totals[0]
    if not np.nan_to_num(totals.bias).any():
        return []
    maps = [
        _map(table, totals.bias[:, k], f"{title} bias", per, which)
        for k, (title, per) in enumerate(PARAMETERS.values())
    ]
    sizes = {name: np.nansum(bias[:, PARALLAX] ** 2) for name, bias in totals.biases.items()}
    largest = sorted(filter(sizes.get, sizes), key=lambda name: -sizes[name])[:MOST_EFFECT_MAPS]
    for name in largest if len(largest) > 1 else ():
        title = f"Parallax bias of {style.plain(name[:24])}"
        maps.append(_map(table, totals.biases[name][:, PARALLAX], title, "", which))
    return maps


def bias_table(forecast: Forecast) -> Table:
    unit, rows, is_sweep = curves.unit_of(forecast.errors), [], len(forecast.errors) > 1
    for variant, totals in zip(forecast.sweep.variants, forecast.totals, strict=True):
        for name, bias in totals.biases.items():
            if len(known := bias[np.isfinite(bias[:, PARALLAX])] * unit.per_mas):
                cells = [f"{number(column.mean())} ± {number(column.std())}" for column in known.T]
                rows.append([*[variant.name] * is_sweep, name, *cells])
    header = [f"{title} [{unit.name}{per}]" for title, per in PARAMETERS.values()]
    return Table(
        "Each effect's bias: mean and standard deviation over the sources",
        [*["Mission"] * is_sweep, "Effect", *header],
        rows,
        folded=len(rows) > 30,
    )

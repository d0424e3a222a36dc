"""Posteriors of orbits by other means: a likelihood in Campbell elements, and nested sampling, in plain
NumPy.
"""

import numpy as np
import pyarrow as pa
from binaries import KM_S, along_scan
from epoch_cases import FIRST_ID, FIVE, YEAR_NS, design
from scipy import special, stats

NAMES = ["period", "eccentricity", "semi_major_axis", "inclination", "mass_function", "parallax"]
PERCENTS = [16, 50, 84]
PLANETS = stats.beta(0.867, 3.03)
ECCENTRICITY_AT = {
    "uniform": lambda share: 0.99 * share,
    "thermal": lambda share: 0.99 * np.sqrt(share),
    "planets": lambda share: PLANETS.ppf(share * PLANETS.cdf(0.99)),
}
ANGLES = [4, 5, 6]  # These coordinates of the unit cube are periodic.


def transit_means(rows):
    """Days, the five columns, centroids and weights."""
    _, transit = np.unique(rows["transit_id"].to_numpy(), return_inverse=True)
    weight = rows["centroid_pos_error_al"].to_numpy().astype(float) ** -2
    total = np.bincount(transit, weight)
    times = rows["obs_time_tcb"].to_numpy() + rows["obs_time_bary_corr"].to_numpy().astype(float)
    columns = [(times / YEAR_NS - 7.5) * 365.25, *design(rows)[:, :5].T, rows["centroid_pos_al"].to_numpy()]
    days, *five, centroid = (np.bincount(transit, weight * each) / total for each in columns)
    return days, np.array(five), centroid, total


def in_the_plane(days, orbit):
    """X and Y, and their changes in a day."""
    e, rate = orbit["eccentricity"], 2 * np.pi / orbit["period"]
    mean = (rate * (days - orbit["t_periastron"]) + np.pi) % (2 * np.pi) - np.pi
    anomaly = mean + 0.85 * e * np.sign(mean)
    for _ in range(30):
        sine, cosine = np.sin(anomaly), np.cos(anomaly)
        excess, slope = anomaly - e * sine - mean, 1 - e * cosine
        step = -excess / (slope - 0.5 * excess * e * sine / slope)
        anomaly += step
        if np.abs(step).max() < 1e-4:
            break
    sine, cosine = sine + step * (cosine - step * sine / 2), cosine - step * (sine + step * cosine / 2)
    root, rate = np.sqrt(1 - e**2), rate / (1 - e * cosine)
    return cosine - e, root * sine, -rate * sine, rate * root * cosine


def offsets(days, orbit):
    """East and north in mas, and the velocity in km/s times the parallax."""
    x, y, x_rate, y_rate = in_the_plane(days, orbit)
    tilt, argument, node = (
        np.radians(orbit[name]) for name in ("inclination", "arg_periastron", "pos_ascending_node")
    )
    size = orbit["semi_major_axis"]
    cosine, sine = size * np.cos(argument), size * np.sin(argument)
    along, across = cosine * x - sine * y, np.cos(tilt) * (sine * x + cosine * y)
    east, north = along * np.sin(node) + across * np.cos(node), along * np.cos(node) - across * np.sin(node)
    return east, north, KM_S * np.sin(tilt) * (sine * x_rate + cosine * y_rate)


def orbits_at(cube, periods, sizes, eccentricities="uniform"):
    """The prior's orbits, each element as a column. The phase is the mean longitude at day 0."""
    shares = cube.T[..., None]
    period = periods[0] * (periods[1] / periods[0]) ** shares[0]
    return {
        "period": period,
        "eccentricity": ECCENTRICITY_AT[eccentricities](shares[1]),
        "semi_major_axis": sizes[0] * (sizes[1] / sizes[0]) ** shares[2],
        "inclination": np.degrees(np.arccos(2 * shares[3] - 1)),
        "arg_periastron": 360 * shares[4],
        "pos_ascending_node": 360 * shares[5],
        "t_periastron": period * (shares[4] - shares[6]),
    }


def drawn_from_the_prior(cadences, count, seed, periods, sizes, eccentricities="uniform", jitter=0.0):
    """The observations, and the truth by column. ``jitter`` is in units of a CCD's error."""
    rng, tables = np.random.default_rng(seed), []
    orbits = orbits_at(rng.random((count, 7)), periods, sizes, eccentricities)
    truth = {name: values[:, 0] for name, values in orbits.items()}
    truth |= dict(zip(FIVE, rng.normal([0, 0, 10, 0, 0], [1, 1, 2, 30, 30], (count, 5)).T, strict=True))
    truth["mass_function"] = (truth["semi_major_axis"] / truth["parallax"]) ** 3 / (
        truth["period"] / 365.25
    ) ** 2
    truth["source_id"] = FIRST_ID + 128 * np.arange(count)
    for number in range(count):
        rows, orbit = cadences[number % len(cadences)], {name: each[number] for name, each in truth.items()}
        sigma = rows["centroid_pos_error_al"].to_numpy().astype(float)
        noise = np.hypot(sigma, jitter * np.median(sigma)) * rng.normal(size=len(sigma))
        given = {"centroid_pos_al": along_scan(rows, orbit) + noise, "source_id": orbit["source_id"]}
        for name, values in (given | {"ra0": 40.0, "dec0": 0.0}).items():
            rows = rows.append_column(name, [np.broadcast_to(values, len(sigma))])
        tables.append(rows)
    return pa.concat_tables(tables).combine_chunks(), truth


def hipparcos(truth, seed=0, error_mas=2.0, visits=32):
    """The catalogue of a five-parameter fit to abscissae from 1989.85 to 1993.21, at the epoch 1991.25."""
    rng, rows = np.random.default_rng(seed), []
    for number, source_id in enumerate(truth["source_id"]):
        orbit = {name: each[number] for name, each in truth.items()}
        years, angle = rng.uniform(1989.85, 1993.21, visits), rng.uniform(0, 2 * np.pi, visits)
        east, north, factor = np.sin(angle), np.cos(angle), rng.uniform(-0.7, 0.7, visits)
        ra, dec, _ = offsets((years - 2017.5) * 365.25, orbit)
        ra += orbit["ra_offset"] + orbit["pmra"] * (years - 2017.5)
        dec += orbit["dec_offset"] + orbit["pmdec"] * (years - 2017.5)
        abscissae = ra * east + dec * north + orbit["parallax"] * factor + error_mas * rng.normal(size=visits)
        matrix = np.column_stack([east, north, factor, east * (years - 1991.25), north * (years - 1991.25)])
        found, covariance = (
            np.linalg.lstsq(matrix, abscissae)[0],
            error_mas**2 * np.linalg.inv(matrix.T @ matrix),
        )
        names, errors = ["ra", "dec", *FIVE[2:]], np.sqrt(np.diag(covariance))
        found[:2] = [40, 0] + found[:2] / 3.6e6
        row = {"source_id": source_id, "ref_epoch": 1991.25} | dict(zip(names, found, strict=True))
        row |= {f"{name}_error": error for name, error in zip(names, errors, strict=True)}
        for i, j in zip(*np.triu_indices(5, 1), strict=True):
            row[f"{names[i]}_{names[j]}_corr"] = covariance[i, j] / (errors[i] * errors[j])
        rows.append(row)
    return pa.Table.from_pylist(rows)


def velocities_from_the_prior(truth, count, error_km_s, seed=0, jitter=0.0, instruments=1):
    """Unlike those of ``binaries``, their errors do not tell the orbit's amplitude."""
    rng, shape = np.random.default_rng(seed), (len(truth["period"]), count)
    days, instrument = rng.uniform(-1500, 2500, shape), np.broadcast_to(np.arange(count) % instruments, shape)
    orbits = {name: each[:, None] for name, each in truth.items()}
    km_s = offsets(days, orbits)[2] / orbits["parallax"] + 20 + instrument
    columns = {
        "source_id": np.broadcast_to(orbits["source_id"], shape),
        "obs_time_rv": days + 7.5 * 365.25,
        "radial_velocity": km_s + error_km_s * np.hypot(1, jitter) * rng.normal(size=shape),
        "radial_velocity_error": np.full(shape, error_km_s),
        "instrument": instrument.astype(str),
    }
    return pa.table({name: values.ravel() for name, values in columns.items()})


def ranks(samples, truth, name):
    """By source that has samples, the share of them that is below the truth."""
    ids, first = np.unique(samples["source_id"].to_numpy(), return_index=True)
    values = samples[name].to_numpy().reshape(len(ids), -1)[np.argsort(np.argsort(first))]
    return (values < truth[name][np.searchsorted(truth["source_id"], ids), None]).mean(axis=1)


def covered(found, truth, name):
    return (found[f"{name}_p16"].to_numpy() <= truth[name]) & (truth[name] <= found[f"{name}_p84"].to_numpy())


class Likelihood:
    """Over a single star's, with the five parameters integrated out.

    With ``velocities``, of one instrument, the cube also has the parallax and the jitter.
    """

    def __init__(self, rows, periods, sizes, eccentricities="uniform", velocities=None):
        self.prior, self.velocities = (periods, sizes, eccentricities), velocities
        self.days, self.five, self.centroid, weight = transit_means(rows)
        self.root = np.sqrt(weight)
        self.covariance = np.linalg.inv((self.five * weight) @ self.five.T)
        self.fitted = self.covariance @ (self.five * weight)
        self.parallax, self.error = self.fitted[2] @ self.centroid, self.covariance[2, 2] ** 0.5
        self.single = self.chi2(self.centroid)
        self.dimensions = 7 if velocities is None else 9

    def chi2(self, left):
        return np.sum(((left - left @ self.fitted.T @ self.five) * self.root) ** 2, axis=-1)

    def left(self, orbit):
        east, north, _ = offsets(self.days, orbit)
        return self.centroid - east * self.five[0] - north * self.five[1]

    def of_velocities(self, model, shares):
        km_s, error = (
            self.velocities[name].to_numpy() for name in ("radial_velocity", "radial_velocity_error")
        )
        weight = 1 / (error**2 + self.jitter(shares)[:, None] ** 2)
        left, total = km_s - model, weight.sum(axis=1)
        left = left - ((weight * left).sum(axis=1) / total)[:, None]
        return -((weight * left**2 - np.log(weight)).sum(axis=1) + np.log(total)) / 2

    def jitter(self, shares):
        km_s, error = (
            self.velocities[name].to_numpy() for name in ("radial_velocity", "radial_velocity_error")
        )
        largest = 10 * (np.std(km_s - np.average(km_s, weights=error**-2)) + error.max())
        return np.median(error) * ((1 + largest / np.median(error)) ** shares - 1)

    def parallaxes(self, cube, left, rng=None):
        normals = rng.normal(size=len(cube)) if self.velocities is None else special.ndtri(cube[:, 7])
        return left @ self.fitted[2] + self.error * normals

    def __call__(self, cube):
        orbit = orbits_at(cube, *self.prior)
        left = self.left(orbit)
        found = (self.single - self.chi2(left)) / 2
        if self.velocities is None:
            return found
        days = self.velocities["obs_time_rv"].to_numpy() - 7.5 * 365.25
        model = offsets(days, orbit)[2] / self.parallaxes(cube, left)[:, None]
        constant = special.logsumexp(self.of_velocities(0.0, (np.arange(500) + 0.5) / 500)) - np.log(500)
        return found + self.of_velocities(model, cube[:, 8]) - constant

    def elements(self, cube, rng):
        orbit = orbits_at(cube, *self.prior)
        found = {name: values[:, 0] for name, values in orbit.items()}
        found["parallax"] = self.parallaxes(cube, self.left(orbit), rng)
        size_au = found["semi_major_axis"] / found["parallax"]
        return found | {"mass_function": size_au**3 / (found["period"] / 365.25) ** 2}


def in_blocks(function, cube):
    """Blocks that stay in the cache are faster."""
    return np.concatenate([function(cube[at : at + 128]) for at in range(0, len(cube), 128)] or [[]])


def nested(likelihood, live, steps, rng):
    """Points of the unit cube, their weights, and the log evidence.

    Each round drops the worse half of the live points. Copies of the others then walk above that likelihood,
    by differential evolution in a random choice of coordinates.
    """
    cube = rng.random((live, likelihood.dimensions))
    levels, half = in_blocks(likelihood, cube), live // 2
    dead, log_weights, log_volume = [], [], 0.0
    while True:
        order = np.argsort(levels)
        cube, levels = cube[order], levels[order]
        so_far = special.logsumexp(np.concatenate([[-np.inf], *log_weights]))
        is_last = levels[-1] + log_volume < so_far - 2
        dead.append(cube if is_last else cube[:half])
        log_weights.append(levels[: len(dead[-1])] + log_volume - np.log(live))
        if is_last:
            break
        log_volume -= np.log(2)
        kept, walkers, own = cube[half:], cube[half:].copy(), levels[half:].copy()
        for _ in range(steps):
            jump = kept[rng.integers(half, size=half)] - kept[rng.integers(half, size=half)]
            jump[:, ANGLES] -= np.rint(jump[:, ANGLES])
            jump *= np.minimum(1, 10 ** rng.uniform(-1.5, 0.2, (half, 1)))
            jump *= rng.random(jump.shape) < rng.choice([0.25, 0.5, 1.0], (half, 1))
            tried = walkers + jump
            tried[:, ANGLES] %= 1
            inside = np.flatnonzero(((tried > 0) & (tried < 1)).all(axis=1) & jump.any(axis=1))
            found = in_blocks(likelihood, tried[inside])
            is_above = found > levels[half - 1]
            walkers[inside[is_above]], own[inside[is_above]] = tried[inside[is_above]], found[is_above]
        cube, levels = np.vstack([kept, walkers]), np.append(levels[half:], own)
    log_weights = np.concatenate(log_weights)
    log_evidence = special.logsumexp(log_weights)
    return np.vstack(dead), np.exp(log_weights - log_evidence), log_evidence


def summary(likelihood, cube, weights, log_evidence, rng):
    """Under the names of the catalogue."""
    chosen = rng.choice(len(cube), 20_000, p=weights / weights.sum())
    elements = likelihood.elements(cube[chosen], rng)
    row = {f"{name}_p{each}": np.percentile(elements[name], each) for name in NAMES for each in PERCENTS}
    return row | {"log_bayes_factor": log_evidence}


def by_nested_sampling(likelihood, live=4000, steps=40, seed=0):
    rng = np.random.default_rng(seed)
    return summary(likelihood, *nested(likelihood, live, steps, rng), rng)


def by_draws_from_the_prior(likelihood, count, seed=0):
    """It serves only where the data say little."""
    rng = np.random.default_rng(seed)
    cube = rng.random((count, likelihood.dimensions))
    levels = in_blocks(likelihood, cube)
    return summary(likelihood, cube, special.softmax(levels), special.logsumexp(levels) - np.log(count), rng)


def differences(ours, theirs):
    """Of each percentile, over half the other's interval."""
    return {
        f"{name}_p{each}": (ours[f"{name}_p{each}"] - theirs[f"{name}_p{each}"])
        / ((theirs[f"{name}_p84"] - theirs[f"{name}_p16"]) / 2)
        for name in NAMES
        for each in PERCENTS
    }

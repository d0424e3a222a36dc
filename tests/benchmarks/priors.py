"""A solve and a forecast with a prior, against the dense solution of two missions' observations."""

from harness import Row
from two_missions import comparison


def measure(folder, size):
    (folder := folder / "priors").mkdir()
    found = comparison(folder, max(20, round(200 * size)), 3)
    for name in ("values", "errors", "forecast"):
        yield Row(f"{name}: median difference", 100 * found[name].median(), "% of the error", None)
        yield Row(f"{name}: largest difference", 100 * found[name].max(), "% of the error", "below 1")
    yield Row("prior_chi2: largest difference", found.chi2.max(), "", None)
    yield Row("prior_chi2: mean", found.prior_chi2.mean(), "", "5")

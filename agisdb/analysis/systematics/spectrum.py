"""The angular power spectrum of values at the sources, from their means in HEALPix pixels.

With A a pixel's area and e its mean, a_lm = A sum(e conj(Y_lm)), and C_l is the mean over m of |a_lm|^2,
divided by the share of pixels that hold a source. The mean of all is taken off first and alone gives C_0,
since empty pixels would spread it over every degree.
"""

import numpy as np
from scipy import sparse, special

from ...models.healpix import pixel_of, places
from ...udfs.support.jit import Floats, Singles

FINEST_LEVEL, SOURCES_PER_PIXEL = 5, 4


class Spectrum:
    """Its degrees go from 0 to twice the pixels' ``nside``."""

    def __init__(self, ra: Floats, dec: Floats, weights: Floats | None = None) -> None:
        level = int(np.clip(np.log2(len(ra) / SOURCES_PER_PIXEL / 12) // 2, 1, FINEST_LEVEL))
        pixels, own = np.unique(pixel_of(ra, dec, level), return_inverse=True)
        weights = np.ones(len(ra)) if weights is None else weights
        self._means = sparse.csr_array((weights / np.bincount(own, weights)[own], (own, np.arange(len(own)))))
        self.share_of_sky = len(pixels) / (12 * 4**level)
        self.degrees, area = np.arange(2 * 2**level + 1), 4 * np.pi / (12 * 4**level)
        self._scale = area * 4 * np.pi / len(pixels)
        self._longitude, latitude = np.radians(places(pixels, level))
        self._rings, self._ring = np.unique(latitude.round(12), return_inverse=True)

    def of(self, values: Floats | Singles) -> Floats:
        """C_l, averaged over the columns of values[source, draw]."""
        means, most = self._means @ values, int(self.degrees[-1])
        overall = means.mean(axis=0)
        means -= overall
        waves = np.exp(-1j * np.outer(self.degrees, self._longitude))
        by_ring = np.array(
            [waves[:, self._ring == k] @ means[self._ring == k] for k in range(len(self._rings))]
        )
        legendre = special.sph_legendre_p_all(most, most, np.pi / 2 - self._rings)[0, :, : most + 1]
        power = np.mean(np.abs(np.einsum("lmr,rmd->lmd", legendre, by_ring)) ** 2, axis=2)
        spectrum = self._scale * (2 * power.sum(axis=1) - power[:, 0]) / (2 * self.degrees + 1)
        return np.append(4 * np.pi * np.mean(overall**2), spectrum[1:])

    def of_independent(self, errors: Floats) -> float:
        """The C_l, the same for all l, of independent errors with these standard deviations."""
        return float(self._scale * (self._means.power(2) @ errors**2).sum() / (4 * np.pi))

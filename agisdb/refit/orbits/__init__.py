"""Finding and fitting orbits in epoch astrometry."""

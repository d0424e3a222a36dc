"""Linear algebra that knows nothing of astrometry."""

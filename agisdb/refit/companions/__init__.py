"""Orbits in a database: the solve, and what is asked of one source."""

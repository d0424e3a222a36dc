"""Orbits from transits and radial velocities together."""

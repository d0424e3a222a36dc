"""The search for an orbit in the transit means of one source."""

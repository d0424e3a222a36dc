"""Plots of one source's orbit, and of its detection limits."""

"""The normal equations with the sources eliminated, and their solution.

A solve, a covariance and a forecast each build one ``system.System`` from their matrices and their transit
table. Nothing here knows a database or the simulator.
"""

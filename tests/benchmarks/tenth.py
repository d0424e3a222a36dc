"""Whole solves of `size` times a tenth of the paper's demonstration, beside the release."""

from commands import fill_caches, mission, solves


def measure(folder, size):
    fill_caches(folder)
    sources = max(2500, round(225_622 * size))
    for weights, least in (("formal", 1), ("decay", 1)):
        yield from solves(mission(folder, "paper", sources), f"{sources:,} sources", "SACG", weights, least)

"""Whole solves of `size` times 25,000 sources on the Galaxy's sky, and of the demo, beside the release."""

from commands import fill_caches, mission, solves


def measure(folder, size):
    fill_caches(folder)
    sources = max(2500, round(25_000 * size))
    for weights, least in (("formal", 1.5), ("decay", 1)):
        yield from solves(mission(folder, "demo", 1000), "demo", "SAC", weights, 1)
        yield from solves(mission(folder, "galaxy", sources), f"{sources:,} sources", "SAC", weights, least)

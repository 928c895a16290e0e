"""The paper's piecewise-constant media: overlapping squares and right triangles."""

import numpy as np
from jaxtyping import Float

_CONTRAST = 0.2
_CENTRE_RADIUS = 0.35
_CONTRAST_SCATTER = 0.2  # the standard deviation of the logarithm of the contrast, in `other_triangles`
_GROUP_REACH = 0.05  # of the width: four of the paper's pixels


def _pixels(count: int, n: int) -> int:
    """A length of `count` pixels on the paper's grid of 80, in pixels of a grid of n. It is at least 2."""
    return max(2, round(count * n / 80))


def _point_in_disc(rng: np.random.Generator) -> tuple[float, float]:
    radius, angle = _CENTRE_RADIUS * np.sqrt(rng.random()), 2 * np.pi * rng.random()
    return radius * np.cos(angle), radius * np.sin(angle)


def squares(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """Twenty squares, ten pixels a side, that add where they overlap."""
    grid, half_side = np.linspace(-0.5, 0.5, n), _pixels(10, n) / 2 / (n - 1)
    eta = np.zeros((n, n))
    for _ in range(20):
        x, y = _point_in_disc(rng)
        eta += _CONTRAST * np.outer(np.abs(grid - y) <= half_side, np.abs(grid - x) <= half_side)
    return eta


def triangles(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """One to ten right isosceles triangles with legs of 3, 5 or 10 pixels, in four orientations."""
    return sum((_triangle(rng, n) for _ in range(rng.integers(1, 11))), np.zeros((n, n)))


def crowded_triangles(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """Two to five groups of two or three right triangles that touch or overlap, where a model's errors mostly lie."""
    return _groups(rng, n, rng.integers(2, 6))


def heaped_triangles(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """Three to eleven groups of two or three right triangles that touch or overlap."""
    return _groups(rng, n, rng.integers(3, 12))


def _groups(rng: np.random.Generator, n: int, count: int | np.integer) -> Float[np.ndarray, "y x"]:
    eta = np.zeros((n, n))
    for _ in range(count):
        place = _point_in_disc(rng)
        for _ in range(rng.choice([2, 2, 3])):
            eta += _triangle(rng, n, place + rng.uniform(-_GROUP_REACH, _GROUP_REACH, 2))
    return eta


def other_triangles(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """`triangles` at a random contrast, which keep a model from taking the usual contrast for granted."""
    return triangles(rng, n) * np.exp(rng.normal(0, _CONTRAST_SCATTER))


def _triangle(rng: np.random.Generator, n: int, place: np.ndarray | None = None) -> Float[np.ndarray, "y x"]:
    rows, columns = np.indices((n, n))
    leg = _pixels(rng.choice([3, 5, 10]), n)
    column, row = (round((at + 0.5) * (n - 1)) for at in (_point_in_disc(rng) if place is None else place))
    rise = (rows - row) * rng.choice([-1, 1])
    run = columns - column if rng.random() < 0.5 else column + leg - 1 - columns
    return _CONTRAST * ((rise >= 0) & (run >= 0) & (rise + run < leg))

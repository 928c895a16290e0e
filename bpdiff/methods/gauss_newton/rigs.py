"""Random acquisitions of the kinds that people have, for a model that takes any. Points are x + iy, in widths."""

from typing import Any

import numpy as np

from bpdiff.media.mixture import log_uniform
from bpdiff.physics.acquisition import Acquisition

_LEAST_SOURCES, _LEAST_RECEIVERS, _MOST_ANTENNAS, _MOST_FREQUENCIES = 6, 20, 90, 6
_POINTS_PER_WAVELENGTH = (4.6, 30)  # at the highest frequency
_BANDWIDTH_RANGE = (1.5, 6)  # the highest frequency over the lowest
_RADIUS_RANGE = (0.72, 5)  # from just outside the square to far away
_ARC_RANGE = (0.3, 0.85)  # of the circle
_NO_BACKSCATTER_SHARE = 0.25  # like the Institut Fresnel's rig, these have no receiver within 60° of the source


def random_acquisition(
    rng: np.random.Generator, grid_size: int, most_frequencies: int = _MOST_FREQUENCIES
) -> Acquisition:
    """A ring, arcs, one line of antennas, two facing lines, or a detector that turns with a plane wave."""
    layout = (_ring, _arcs, _one_side, _two_sides, _turning)[rng.choice(5, p=(0.5, 0.18, 0.08, 0.14, 0.1))](rng)
    turn = np.exp(2j * np.pi * rng.random()) if rng.random() < 0.6 else 1j ** rng.integers(4)
    for name in ("sources", "receivers"):
        layout[name] = (turn * layout[name]).view(float).reshape(-1, 2)
    coarsest, finest = _POINTS_PER_WAVELENGTH
    highest = (grid_size - 1) / (coarsest * (finest / coarsest) ** rng.beta(1.8, 3.2))
    frequencies = np.geomspace(highest, highest / rng.uniform(*_BANDWIDTH_RANGE), rng.integers(most_frequencies) + 1)
    return Acquisition(frequencies=frequencies[::-1].tolist(), grid_size=grid_size, **layout)


def _count(rng: np.random.Generator, least: int) -> int:
    return int(log_uniform(rng, least, _MOST_ANTENNAS))


def _directions(count: int, share: float = 1.0, middle: float = 0.0) -> np.ndarray:
    """Unit vectors x + iy, spread evenly over a `share` of the circle about the angle `middle`."""
    return np.exp(1j * (middle + 2 * np.pi * share * ((np.arange(count) + 0.5) / count - 0.5)))


def _around(rng: np.random.Generator, sources: np.ndarray, receivers: np.ndarray) -> dict[str, Any]:
    """Antennas in these directions from the centre."""
    radius = log_uniform(rng, *_RADIUS_RANGE)
    if rng.random() < 0.4:
        return {"sources": -sources, "receivers": radius * receivers}
    return {"sources": radius * sources, "receivers": radius * rng.uniform(1, 1.2) * receivers, "source_kind": "line"}


def _ring(rng: np.random.Generator) -> dict[str, Any]:
    sources = _directions(_count(rng, _LEAST_SOURCES if rng.random() < 0.4 else _LEAST_RECEIVERS))
    receivers = _directions(_count(rng, 3 * _LEAST_RECEIVERS // 2))
    is_apart = (receivers[:, None] * sources.conj()).real < 0.5
    return _around(rng, sources, receivers) | {"mask": is_apart if rng.random() < _NO_BACKSCATTER_SHARE else None}


def _arcs(rng: np.random.Generator) -> dict[str, Any]:
    """A rig whose sources and receivers share one arc, face each other, or lie on any two arcs."""
    share, between = rng.uniform(*_ARC_RANGE), rng.choice([0, np.pi, 2 * np.pi * rng.random()])
    sources, receivers = _count(rng, _LEAST_SOURCES), _count(rng, _LEAST_RECEIVERS)
    return _around(rng, _directions(sources, share), _directions(receivers, share, between))


def _line(rng: np.random.Generator) -> np.ndarray:
    distance = rng.uniform(0.55, 1.3)
    return distance * (rng.uniform(0.6, 1.6) * np.linspace(-1, 1, rng.integers(12, 49)) - 1j)


def _one_side(rng: np.random.Generator) -> dict[str, Any]:
    line = _line(rng)
    return {"sources": line, "receivers": line, "source_kind": "line"}


def _two_sides(rng: np.random.Generator) -> dict[str, Any]:
    """A rig of two facing lines. One sends and the other receives, or both do both."""
    line = _line(rng)
    both = np.concatenate([line, line.conj()])
    sources, receivers = (line, line.conj()) if rng.random() < 0.7 else (both, both)
    return {"sources": sources, "receivers": receivers, "source_kind": "line"}


def _turning(rng: np.random.Generator) -> dict[str, Any]:
    """A detector that turns with a plane wave, as in optical tomography, modelled as far receivers with a mask."""
    sources, receivers = _directions(_count(rng, _LEAST_RECEIVERS)), _directions(_MOST_ANTENNAS)
    in_aperture = (receivers[:, None] * sources.conj()).real > np.cos(rng.uniform(0.5, 1.4))
    return {"sources": sources, "receivers": receivers, "receiver_kind": "far", "mask": in_aperture}

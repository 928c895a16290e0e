"""Finds exchanged or inverted cables, by matching each port's recording to the antenna whose prediction fits it."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Int, Shaped

from bpdiff.typing import Measurement

Values = Shaped[np.ndarray, "frequency receiver source"]

_HANDICAP = 2  # another antenna's prediction, or the other sign, must leave less than half of the residual's energy
_MOST_ANTENNAS = 512  # of a kind: the work grows as the cube of their number, and so many have no cables


class Ports(NamedTuple):
    """Antenna i was recorded at the port `order[i]`, times `signs[i]`."""

    order: Int[np.ndarray, " antenna"]
    signs: Int[np.ndarray, " antenna"]

    @classmethod
    def as_stated(cls, count: int) -> "Ports":
        return cls(np.arange(count), np.ones(count, np.int8))

    @property
    def changed(self) -> int:
        """How many antennas are not as stated."""
        return int(np.sum((self.order != np.arange(len(self.order))) | (self.signs < 0)))


class Wiring(NamedTuple):
    receivers: Ports
    sources: Ports

    def by_antenna(self, values: Values) -> Values:
        """Reorders values from the order of the instrument's ports to that of the antennas."""
        return values[:, self.receivers.order][:, :, self.sources.order]

    def by_port(self, values: Values) -> Values:
        """Reorders values from the order of the antennas to that of the ports. It undoes `by_antenna`."""
        return values[:, np.argsort(self.receivers.order)][:, :, np.argsort(self.sources.order)]

    @property
    def signs(self) -> Int[np.ndarray, "receiver source"]:
        """The sign, 1 or −1, with which each pair was recorded, in the order of the antennas."""
        return np.outer(self.receivers.signs, self.sources.signs)

    def repaired(self, recorded: Measurement) -> Measurement:
        return self.signs * self.by_antenna(recorded)


def likeliest_wiring(recorded: Measurement, predicted: Measurement, measured: np.ndarray) -> Wiring | None:
    """The order and signs of the cables with which `recorded` best matches `predicted`, or None if as stated.

    `predicted` must hold all pairs, measured or not.
    """
    scale = np.sqrt(np.mean(np.abs(predicted.astype(complex)) ** 2, axis=(1, 2), keepdims=True))
    if not scale.all():
        return None
    recorded, predicted = recorded / scale, predicted / scale
    receivers = _ports(*(np.moveaxis(values, 1, 0) for values in (recorded, predicted, measured)))
    rows = Wiring(receivers, Ports.as_stated(recorded.shape[2]))
    by_source = (
        np.moveaxis(values, 2, 0) for values in (rows.repaired(recorded), predicted, rows.by_antenna(measured))
    )
    sources = _ports(*by_source)
    return Wiring(receivers, sources) if receivers.changed or sources.changed else None


def _ports(recorded: np.ndarray, predicted: np.ndarray, measured: np.ndarray) -> Ports:
    """The assignment of antennas to ports, along the first axis, that leaves the least Σ ‖recorded ∓ predicted‖²."""
    if (count := len(recorded)) > _MOST_ANTENNAS:
        return Ports.as_stated(count)
    recorded, predicted, measured = (values.reshape(count, -1) for values in (recorded * measured, predicted, measured))
    energies = np.sum(np.abs(recorded) ** 2, axis=1) + np.abs(predicted) ** 2 @ measured.T  # (antenna, port)
    products = 2 * (predicted @ recorded.conj().T).real
    costs = _HANDICAP * np.stack([energies - products, energies + products])
    costs[0] -= np.diag(costs[0].diagonal() * (1 - 1 / _HANDICAP))
    antennas, order = scipy.optimize.linear_sum_assignment(costs.min(0))
    return Ports(order, np.where(costs.argmin(0)[antennas, order], -1, 1).astype(np.int8))

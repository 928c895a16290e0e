"""How a real instrument differs from its stated acquisition, at each frequency:

    recorded[r, s] = g · b[r] · a[s] · exp(ik · axis path[r, s]) · simulate(η, moved acquisition)[r, s]

g is the gain of the frequency, and b and a are those of the receivers and the sources. The antennas may have moved
outwards together, and the receivers sideways. Where the target turns on a table, the receivers' circle may also be
centred off its axis. That offset turns with the source, so it is a phase for each pair and not a move.
"""

import dataclasses
import enum
import functools

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, at_speed, is_relative, is_volume, measured, receivers_move
from bpdiff.physics.quantities import may_be_sound
from bpdiff.physics.rays import unit_vectors
from bpdiff.typing import Measurement


class Unknown(enum.Flag):
    """What an inversion may estimate besides Re η. The values of `self_calibrate` are their names in lower case."""

    ABSORPTION = enum.auto()
    GAINS = enum.auto()  # the gain g of each frequency
    ANTENNAS = enum.auto()  # the gains b of the receivers and a of the sources, and with them g
    RADIUS = enum.auto()
    SPEED = enum.auto()  # the same stretch of all paths, where the antennas' places are known
    CENTRE = enum.auto()  # the offsets of the receivers' circle from its stated place and from the turntable's axis
    DENSITY = enum.auto()


NOTHING = Unknown(0)
OF_MEDIUM = Unknown.ABSORPTION | Unknown.DENSITY
OF_INSTRUMENT = ~OF_MEDIUM
ANY_GAIN = Unknown.GAINS | Unknown.ANTENNAS
# Where each kind of displacement lies in `Instrument.lengths`.
STRETCH, RECEIVER_OFFSET, AXIS_OFFSET = slice(0, 1), slice(1, 3), slice(3, 5)
_LENGTHS = 5
_WORTH_A_MOVE = 0.1  # radians: a smaller change of phase does not pay for computing the antennas' fields again
_LEAST_PAIRS_A_GAIN = 3  # with fewer, the gains of the antennas could fit much of any data


def names_of(unknowns: Unknown) -> list[str]:
    return [str(unknown.name).lower() for unknown in unknowns]


@dataclasses.dataclass(frozen=True, eq=False)
class Instrument:
    """An estimate of a real instrument's gains and displacements, relative to the `stated` acquisition.

    `free` says what is estimated. `lengths` hold the relative stretch of the antennas' distances,
    then the receivers' offset (x, y) and the axis offset (x, y), in widths.

    To move the antennas means to compute their fields again. So only the part of the lengths that is `settled` moves
    them, and the rest acts as a phase for each pair, like the axis offset.
    """

    stated: Acquisition
    free: Unknown
    gains: Complex[np.ndarray, " frequency"]
    receiver_gains: Complex[np.ndarray, "frequency receiver"]
    source_gains: Complex[np.ndarray, "frequency source"]
    lengths: Float[np.ndarray, " length"]
    settled: Float[np.ndarray, " length"]

    @classmethod
    def perfect(cls, stated: Acquisition, free: Unknown = NOTHING) -> "Instrument":
        count, receivers, sources = stated.data_shape
        g, b, a = (np.ones(shape, complex) for shape in (count, (count, receivers), (count, sources)))
        return cls(stated, free, g, b, a, np.zeros(_LENGTHS), np.zeros(_LENGTHS))

    @functools.cached_property
    def acquisition(self) -> Acquisition:
        """The stated acquisition with its antennas moved by the `settled` lengths.

        If the wave speed is free, the stretch changes the speed instead of the antennas' distances.
        """
        stated, factor, offset = self.stated, 1 + self.settled[STRETCH].item(), self.settled[RECEIVER_OFFSET]
        if factor == 1 and not offset.any():
            return stated
        changes = {}
        if Unknown.SPEED in self.free:
            stated, factor = at_speed(stated, factor), 1
        if stated.source_kind != "plane":
            changes["sources"] = stated.centre + stated.width * factor * antennas.source_points(stated)
        if stated.receiver_kind == "point":
            offset = np.pad(offset, (0, len(stated.centre) - len(offset)))
            changes["receivers"] = stated.centre + stated.width * (factor * antennas.receiver_points(stated) + offset)
        return dataclasses.replace(stated, **changes)  # type: ignore[arg-type]

    @property
    def pair_factors(self) -> Measurement:
        """The factor g · exp(ik · path) of each pair, for the path that the lengths not yet `settled` add.

        If all lengths are settled, the axes of the receivers and the sources have length 1.
        """
        if (self.lengths == self.settled).all():
            return self.gains[:, None, None]
        path = path_changes(self.stated) @ (self.lengths - self.settled)
        return self.gains[:, None, None] * np.exp(1j * self.omegas.real[:, None, None] * path)

    @property
    def factors(self) -> Measurement:
        """The whole factor g · b[r] · a[s] · exp(ik · path) that turns simulated data into recorded ones."""
        return self.pair_factors * self.receiver_gains[:, :, None] * self.source_gains[:, None]

    @property
    def omegas(self) -> Complex[np.ndarray, " frequency"]:
        """The wavenumber ω on the unit square at each frequency, which is k times the width."""
        return np.array([antennas.angular_frequency(self.stated, f) for f in self.stated.frequencies], complex)

    @property
    def free_lengths(self) -> list[int]:
        indices = list(range(_LENGTHS))
        free = indices[STRETCH] if self.free & (Unknown.RADIUS | Unknown.SPEED) else []
        if Unknown.CENTRE in self.free:
            free += indices[RECEIVER_OFFSET] * (self.stated.receiver_kind == "point") + indices[AXIS_OFFSET]
        return free

    @property
    def is_free(self) -> bool:
        return bool(self.free & OF_INSTRUMENT)

    def with_antennas_moved(self) -> "Instrument":
        """The instrument with its stretch and receiver offset `settled`, unless that would change hardly any phase."""
        settled = self.lengths.copy()
        settled[AXIS_OFFSET] = 0
        phase = np.abs(self.omegas).max() * np.abs(path_changes(self.stated) @ (settled - self.settled)).max()
        if not phase > _WORTH_A_MOVE:
            return self
        moved = dataclasses.replace(self, settled=settled)
        # A detector with so many places cannot enter the square. Its move then stays a phase for each pair.
        is_barred = antennas.has_many_places(self.stated) and antennas.receivers_on_grid(moved.acquisition).any()
        return self if is_barred else moved

    def design(self) -> scipy.sparse.csr_array:
        """The design matrix E, (pair, column): a small change c of the instrument multiplies the data by exp(E c).

        Its columns are the free lengths, whose c is ik times their change, and then the logarithms of the free gains:
        g, each b and each a.
        """
        _, receivers, sources = self.stated.data_shape
        blocks = [scipy.sparse.csr_array(path_changes(self.stated).reshape(-1, _LENGTHS)[:, self.free_lengths])]
        if self.free & ANY_GAIN:
            blocks += [scipy.sparse.csr_array(np.ones((receivers * sources, 1)))]
        if Unknown.ANTENNAS in self.free:
            blocks += [scipy.sparse.kron(scipy.sparse.eye_array(receivers), np.ones((sources, 1)))]
            blocks += [scipy.sparse.kron(np.ones((receivers, 1)), scipy.sparse.eye_array(sources))]
        return scipy.sparse.csr_array(scipy.sparse.hstack(blocks))

    def changed(self, lengths: np.ndarray, log_gains: Complex[np.ndarray, "part column"]) -> "Instrument":
        """The instrument after a step in its free `lengths` and in the logarithms of its free gains.

        `log_gains` has a row for each of the first frequencies, and the gains' columns in the order of `design`.
        """
        count, receivers, sources = self.stated.data_shape
        logs, moved = np.zeros((count, 1 + receivers + sources), complex), self.lengths.copy()
        logs[: log_gains.shape[0], : log_gains.shape[1]] = log_gains
        moved[self.free_lengths] += lengths
        # What all receivers or all sources share belongs to g.
        _, by_receiver, by_source = np.split(logs, [1, 1 + receivers], axis=1)
        shared = np.split(self.shares * logs, [1, 1 + receivers], axis=1)
        return dataclasses.replace(
            self,
            gains=self.gains * np.exp((self.shares * logs).sum(1)),
            receiver_gains=self.receiver_gains * np.exp(by_receiver - shared[1].sum(1, keepdims=True)),
            source_gains=self.source_gains * np.exp(by_source - shared[2].sum(1, keepdims=True)),
            lengths=moved,
        )

    @property
    def shares(self) -> Float[np.ndarray, "frequency column"]:
        """The share of each frequency's measured pairs that each gain multiplies: g, each b and then each a."""
        mask = measured(self.stated)
        return np.hstack([mask.sum((1, 2))[:, None], mask.sum(2), mask.sum(1)]) / mask.sum((1, 2))[:, None]


@functools.lru_cache(maxsize=3)
def path_changes(acquisition: Acquisition) -> Float[np.ndarray, "receiver source length"]:
    """How much a unit of each length adds to the path from a source, by way of the square's centre, to a receiver.

    It neglects the target's size, so it is off by about half the square of that size over the ring's.
    """
    receivers, sources = antennas.receiver_points(acquisition), antennas.source_points(acquisition)
    is_placed, is_point = acquisition.source_kind != "plane", acquisition.receiver_kind == "point"
    receivers = receivers.reshape(-1, *receivers.shape[-2:]).swapaxes(0, 1)  # with a source's axis if they move
    outgoing, incoming = (unit_vectors(v)[..., :2] @ [1, 1j] for v in (receivers, -sources if is_placed else sources))
    turn = outgoing * incoming.conj()
    stretch = is_point * np.linalg.norm(receivers, axis=-1) + is_placed * np.linalg.norm(sources, axis=-1)
    # Straight through, the axis adds nothing: a calibration by the direct wave has set the phase there.
    return np.stack(np.broadcast_arrays(stretch, outgoing.real, outgoing.imag, turn.real - 1, turn.imag), axis=-1)


def identifiable(acquisition: Acquisition) -> Unknown:
    """The unknowns that affect this acquisition's data, and that it has enough measured pairs to determine."""
    found, mask = ~NOTHING, measured(acquisition)
    if is_relative(acquisition):
        found &= Unknown.ABSORPTION
    if is_volume(acquisition):
        found &= ~Unknown.CENTRE  # the offsets are those of a circle
    if acquisition.source_kind == "plane" and acquisition.receiver_kind == "far":
        found &= ~(Unknown.RADIUS | Unknown.SPEED)
    if acquisition.source_kind != "plane" and acquisition.receivers == acquisition.sources:
        found &= ~Unknown.CENTRE  # to move one ring of transceivers is to move the target
    if not may_be_sound(acquisition):
        found &= ~Unknown.DENSITY
    if receivers_move(acquisition) or mask.sum() < _LEAST_PAIRS_A_GAIN * (mask.any(1).sum() + mask.any(2).sum()):
        found &= ~Unknown.ANTENNAS
    return found

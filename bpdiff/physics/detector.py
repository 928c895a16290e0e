"""What is recorded of the scattered field u: the field itself, or the modulus of the total field.

Data of either kind are complex arrays that vanish in empty space, so all else treats them alike. An intensity
|u_inc + u|² is held as the change of its square root, |u_inc + u| − |u_inc|. The square root makes the noise of
counted photons equally strong everywhere, and that of a receiver's amplifier too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from bpdiff.arrays import namespace
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.rays import Rays


class FieldDetector:
    """Records the scattered field as it is."""

    real_numbers = 2  # in one datum

    def recorded(self, scattered: Complex[Any, "receiver source"]) -> Complex[Any, "receiver source"]:
        return scattered

    def jacobian(self, of_field: Any, scattered: Any) -> Any:
        """The Jacobian of the record, from that of the field. `scattered` is a function that gives the field."""
        return of_field


class IntensityDetector(FieldDetector):
    """Records |u_inc + u| − |u_inc|."""

    real_numbers = 1

    def __init__(self, incident: Complex[np.ndarray, "#receiver #source"]) -> None:
        self._incident = incident.astype(np.complex64)

    def recorded(self, scattered: Complex[Any, "receiver source"]) -> Complex[Any, "receiver source"]:
        # The difference of the two moduli would lose the digits of a faint echo.
        added_power = (scattered.conj() * (2 * self._incident + scattered)).real
        return _quotient(added_power, abs(self._incident + scattered) + abs(self._incident)).astype(scattered.dtype)

    def jacobian(self, of_field: Any, scattered: Any) -> "ModulusJacobian":
        total = self._incident + scattered()
        return ModulusJacobian(of_field, _quotient(total, abs(total)))


def _quotient(values: Any, moduli: Any) -> Any:
    """It is 0 where no wave arrives, so that the modulus has no derivative."""
    return values / namespace(moduli).where(moduli > 0, moduli, 1)


class ModulusJacobian(NamedTuple):
    """δ|u| = Re(conj(phase) δu), where `phases` are u/|u| of the total field. It has the methods of a field's J."""

    of_field: Any
    phases: Complex[Any, "receiver source"]

    @property
    def weights(self) -> Float[Any, "receiver source"]:
        return self.of_field.weights

    def __call__(self, change: Any) -> Complex[Any, "receiver source"]:
        return (self.phases.conj() * self.of_field(change)).real.astype(np.complex64)

    def adjoint(self, data: Complex[Any, "receiver source"]) -> Any:
        return self.of_field.adjoint((self.phases * data.real).astype(np.complex64))

    def rows(self, receivers: Int[Any, " receiver"], source: int) -> Any:
        return np.einsum(
            "r,r...->r...", self.phases[receivers, source].conj(), self.of_field.rows(receivers, source)
        ).real


def detector_of(acquisition: Acquisition, frequency: float) -> FieldDetector:
    return (
        FieldDetector() if acquisition.detector == "field" else IntensityDetector(direct_waves(acquisition, frequency))
    )


def direct_waves(acquisition: Acquisition, frequency: float) -> Complex[np.ndarray, "#receiver #source"]:
    """u_inc at the receivers, in the unit of the data. A camera's data are relative to it."""
    if acquisition.camera:
        return np.ones((1, 1), complex)
    rays, frequencies = Rays(acquisition), acquisition.frequencies
    widest = np.broadcast_to(acquisition.beam_angle or np.pi, len(frequencies))[frequencies.index(frequency)]
    return rays.free_field(frequency) * (np.abs(rays.turns) <= widest)


def real_numbers_a_datum(acquisition: Acquisition) -> int:
    return (FieldDetector if acquisition.detector == "field" else IntensityDetector).real_numbers

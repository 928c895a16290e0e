"""What a poor fit says about the data, such as that they were conjugated or transposed on their way into the file."""

import dataclasses

import numpy as np

from bpdiff.inversion.gauss_newton import fit
from bpdiff.physics.acquisition import Acquisition, at_frequencies, measured
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Measurement

POOR_FIT = 0.3  # a larger unexplained share of the data deserves a warning

_BAND = 2.5  # frequencies up to this multiple of the lowest take part
_GOOD_FIT = 0.08
_FAR_BETTER = 0.6
_REMEDIES = {
    "conjugated": 'set time_convention to the other of "exp(-iwt)" and "exp(+iwt)"',
    "transposed": "swap sources and receivers: arrays are (frequency, receiver, source)",
}


def poor_fit(share: float) -> str:
    return (
        f"The result leaves {share:.0%} of the data unexplained, beyond their noise, so do not trust it. Run `bpdiff "
        "info` on the data to look for a mistake. The target may also reach outside the imaged square, be too strong "
        "for the lowest frequency, or lie outside the model, as metal, absorbing media and TE waves do."
    )


def likely_mistake(data: Measurement, acquisition: Acquisition) -> str | None:
    """A sentence that says so, if another reading of the data fits far better."""
    low = [
        at for at, frequency in enumerate(acquisition.frequencies) if frequency <= _BAND * acquisition.frequencies[0]
    ]
    data, acquisition = data[low[:4]], at_frequencies(acquisition, low[:4])

    def misfit(changes: tuple[str, ...]) -> float:
        values, mask = data.conj() if "conjugated" in changes else data, measured(acquisition)
        if "transposed" in changes:
            values, mask = values.swapaxes(1, 2), mask.swapaxes(1, 2)
        rough = fit(values, dataclasses.replace(acquisition, mask=mask), sharpen=False)  # type: ignore[arg-type]
        return float(np.sqrt(rough.misfit.energies.sum()) / max(np.linalg.norm(data), 1e-30))

    (given,) = in_parallel(misfit, [()])
    if given < _GOOD_FIT:
        return None
    readings: list[tuple[str, ...]] = [("conjugated",)]
    readings += [("transposed",), ("conjugated", "transposed")] if data.shape[1] == data.shape[2] else []
    best, changes = min(zip(in_parallel(misfit, readings), readings, strict=True))
    if best > _FAR_BETTER * given:
        return None
    return (
        f"The {' and '.join(changes)} data fit far better: a misfit of {best:.0%}, against {given:.0%} as they are. "
        f"To mend that, {', and '.join(_REMEDIES[change] for change in changes)}."
    )

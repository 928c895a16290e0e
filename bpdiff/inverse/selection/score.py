"""The one score by which fits are ranked: the length of a description of the data, in nats. Lower is better.

    score = Σ_f N_f log(noise_f + cᴷ (unexplained_f + solver's error_f))  −  Σ log(weight)  +  numbers  +  edges

With a complexity penalty c of 1, the first two terms are the negative log-likelihood of the N_f data of each
frequency, at the likeliest variance. The last two are the cost of stating the instrument and the medium, which decides
among fits to few data.

The likelihood alone would free every unknown. A model's errors are not independent from pair to pair, so any unknown
takes up a part of them, and that looks highly significant. So each of the K things that a hypothesis assumes beyond
what the user has stated multiplies those errors by a complexity penalty, which is the settings' `price`.
"""

import numpy as np

from bpdiff.inverse.instrument import ANY_GAIN, Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import LEAST_POWER, SHRINKAGE
from bpdiff.inverse.regularisers.penalty import peaks
from bpdiff.inverse.regularisers.total_variation import edge_count
from bpdiff.inverse.selection.reduction import resolved_by_grid
from bpdiff.physics.acquisition import has_transceivers, measured
from bpdiff.physics.detector import real_numbers_a_datum
from bpdiff.physics.products import energy

# What each free unknown adds to K. The differences decide between two that fit alike: a stretch is one number where
# gains are many, and an absorption contradicts nothing that the user has stated.
ASSUMPTIONS = {
    Unknown.RADIUS: 0.75,
    Unknown.SPEED: 0.75,
    Unknown.DENSITY: 0.5,
    Unknown.ABSORPTION: 0.9,
    Unknown.GAINS: 1.0,
    Unknown.CENTRE: 1.0,
    Unknown.ANTENNAS: 1.0,
}
_STRAY_ABSORPTION = 0.5  # added to K for an absorption that lies wholly beside the medium
_NATS_A_NUMBER = 2  # for each real parameter of the instrument: fitting one to white noise gains half a nat
# For each unit of `edge_count`, by the number of dimensions. About three pixels along each direction of an edge are as
# one, since they lie within half a wavelength.
_NATS_AN_EDGE = {2: 0.1, 3: 0.1 / 3}
_UNPHYSICAL = -0.95  # a medium whose Re η falls below this is unphysical


def assumptions(free: Unknown) -> float:
    return sum(ASSUMPTIONS[unknown] for unknown in free)


def is_unphysical(likelihood: Likelihood) -> bool:
    """True if the medium is as extreme as a lossless imitation of metal: 1 + η near 0, or too high for the grid."""
    is_unresolved = likelihood.stack[0].max() >= resolved_by_grid(likelihood.instrument.stated)
    return bool(likelihood.contrast.real.min() < _UNPHYSICAL or is_unresolved)


def implausibility(likelihood: Likelihood) -> float:
    """What the medium itself adds to K: 1 if it is unphysical, and less for an absorption that is unlike its Re η.

    Materials differ in loss where they differ in speed, metal apart. An absorption that stands in for a gain does not.
    """
    if not likelihood.equation.absorbs or likelihood.equation.is_opaque(likelihood.eta):
        return float(is_unphysical(likelihood))
    real, absorption = np.abs(likelihood.eta[:2]).astype(float)
    likeness = np.vdot(real, absorption) ** 2 / (energy(real) * energy(absorption) + LEAST_POWER)
    return is_unphysical(likelihood) + _STRAY_ABSORPTION * (1 - float(likeness))


@np.errstate(all="ignore")  # data of an absurd scale overflow, and then score as infinite
def score(
    likelihood: Likelihood, solver_error: float, penalty: float = 1.0, unexplained: bool = True, frequencies: int = 1
) -> float:
    """The description length of the lowest `frequencies` of the data, in nats. `penalty` is cᴷ.

    With `unexplained=False` it is the best score that any fit could reach, given this noise and the penalty's
    shrinkage.
    """
    powers, count = likelihood.powers, len(likelihood.parts)
    concentration = powers.modes / powers.pairs  # from the power in an excited mode to that in a pair
    left = concentration * powers.unexplained
    variances = likelihood.energies / powers.pairs - left
    left = left if unexplained else np.minimum(left, SHRINKAGE**2 * powers.white)
    variances += penalty * (left + solver_error**2 * concentration * powers.data)
    total = 0.0
    for index, (data, heard) in enumerate(
        zip(likelihood.recorded[:frequencies], measured(likelihood.instrument.stated), strict=False)
    ):
        weights = np.ones(heard.sum()) if likelihood.noise.weights is None else likelihood.noise.weights[index][heard]
        kept = weights[weights > 0]
        power = energy(likelihood.noise.whitened(data, index)) / len(kept) + LEAST_POWER
        # A frequency that the fit has not reached is all unexplained.
        variance = variances[index] * abs(likelihood.instrument.gains[index]) ** 2 if index < count else penalty * power
        total += len(kept) * np.log(variance + LEAST_POWER) - np.log(kept).sum()
        total += (len(weights) - len(kept)) * np.log(power * len(weights))  # an outlier's value, and its place
    total *= real_numbers_a_datum(likelihood.instrument.stated) / 2
    return float(
        np.nan_to_num(
            total + _cost_of_instrument(likelihood.instrument, frequencies) + cost_of_medium(likelihood), nan=np.inf
        )
    )


def cost_of_medium(likelihood: Likelihood) -> float:
    eta = likelihood.eta
    return _NATS_AN_EDGE[eta.ndim - 1] * edge_count(eta, peaks(eta), likelihood.equation.channels) if eta.any() else 0.0


def complexity(likelihood: Likelihood) -> float:
    """The nats that it takes to state the medium, for each independent datum. From about 1, it could fit any data.

    By reciprocity, half of the data of transceivers repeat the others. A real datum counts as half of a complex one.
    """
    acquisition = likelihood.instrument.stated
    independent = likelihood.powers.modes.sum() * real_numbers_a_datum(acquisition) / 2
    return float(cost_of_medium(likelihood) * (1 + has_transceivers(acquisition)) / independent)


def _cost_of_instrument(instrument: Instrument, frequencies: int) -> float:
    _, receivers, sources = instrument.stated.data_shape
    gains = bool(instrument.free & ANY_GAIN) + (Unknown.ANTENNAS in instrument.free) * (receivers + sources - 2)
    return _NATS_A_NUMBER * (2 * frequencies * gains + len(instrument.free_lengths))

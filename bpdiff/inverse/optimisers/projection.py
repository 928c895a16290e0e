"""Variable projection: the misfit's quadratic model in the medium alone, with the best instrument for each medium.

With x the change of the medium and θ that of the instrument, the model is

    ½ xᵀHx + θᵀBx + ½ θᵀNθ − descent·x − pull·θ.

Let N = LLᵀ, W = L⁻¹B and h = L⁻¹pull. It is least at θ = L⁻ᵀ(h − Wx), which leaves the Hessian H − WᵀW and the descent
direction descent − Wᵀh. Updating medium and rig in turns would crawl, since a gain can nearly stand in for a contrast.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float

from bpdiff.inverse.instrument import ANY_GAIN, Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.physics.full_wave import as_full_wave
from bpdiff.typing import Images

# Standard deviations of a Gaussian prior on the instrument, which matter only where the data say nothing.
_LENGTH_STEP = 0.05  # of one step, in widths
_GAIN_STEP = 1.0  # of one step of log g
_ANTENNA_SPREAD = 0.3  # of the antennas' log gains about 0, which also settles the factor that they share with g

_LONGEST_STEP = 2.0  # of log |gain|, far beyond where the quadratic model holds


class Projected:
    """The Gauss–Newton model of `likelihood`, with the free parts of the instrument eliminated by variable projection.

    `penalty_slope` holds the penalty's derivatives in the real and the imaginary part of the mean log gain.
    """

    def __init__(self, likelihood: Likelihood, penalty_slope: complex) -> None:
        self._likelihood, derivatives = likelihood, _derivatives(likelihood)
        self._inverse_factor, self._pull = _factorise_instrument(likelihood, derivatives, penalty_slope)  # L⁻¹ and h
        coupling = np.zeros((len(self._pull), likelihood.eta.size), np.float32)  # B
        shared = len(likelihood.instrument.free_lengths) + bool(
            likelihood.instrument.free & ANY_GAIN
        )  # columns that concern all pairs
        for index, (part, variance, derivative) in enumerate(
            zip(likelihood.parts, likelihood.variances, derivatives, strict=True)
        ):
            part = as_full_wave(part)
            predicted, columns = part.at_antennas(), derivative.matrix[:, :shared].toarray().astype(np.complex64)
            images = [part.adjoint(likelihood.noise.whitened(one.reshape(predicted.shape), index)) for one in columns.T]
            if Unknown.ANTENNAS in likelihood.instrument.free:
                images += [*part.adjoint_by_antenna(likelihood.noise.weighted(predicted, index))]
            in_channels = likelihood.gaussian.operator.frequencies[index].in_channels
            for place, column, factor in zip(derivative.places, derivative.columns, derivative.factors, strict=True):
                coupling[place] += in_channels(np.complex64(2 / variance * factor) * images[column]).ravel()
        self._coupling = self._inverse_factor.astype(np.float32) @ coupling  # W

    def descent(self) -> Images:
        return self._likelihood.descent() - (self._pull @ self._coupling).reshape(self._likelihood.eta.shape)

    def hessian(self, change: Images) -> Images:
        taken_by_instrument = (self._coupling @ change.ravel().astype(np.float32)) @ self._coupling
        return self._likelihood.hessian(change) - taken_by_instrument.reshape(change.shape)

    def hessian_matrix(self, region: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "point point"]:
        """The lower triangle of the reduced Hessian H − WᵀW, between the pixels of `region`."""
        total = self._likelihood.hessian_matrix(region)
        coupling = self._coupling[:, np.broadcast_to(region, self._likelihood.eta.shape).ravel()]
        return scipy.linalg.blas.ssyrk(-1.0, coupling.T, beta=1.0, c=total.T, overwrite_c=True).T

    def instrument_for(self, change: Images, length: float) -> Instrument:
        """The instrument after the fraction `length` of the step θ that is best for the medium's full `change`."""
        instrument = self._likelihood.instrument
        step = length * self._inverse_factor.T @ (self._pull - self._coupling @ change.ravel())
        lengths, gains = np.split(step, [len(instrument.free_lengths)])
        real, imaginary = gains.reshape(len(self._likelihood.parts), 2, -1).swapaxes(0, 1)
        return instrument.changed(lengths, real.clip(-_LONGEST_STEP, _LONGEST_STEP) + 1j * imaginary)


def decrease_by_instrument(likelihood: Likelihood) -> float:
    """How much the best linear step of the instrument alone lowers the misfit, with the medium held fixed.

    Twice the decrease that as many parameters would get from white noise is subtracted.
    """
    _, pull = _factorise_instrument(likelihood, _derivatives(likelihood), 0.0)
    noise_share = np.mean(likelihood.powers.noise_at_most / likelihood.variances)
    return float(np.sum(pull.astype(float) ** 2) / 2 - len(pull) * noise_share)


class _Derivative(NamedTuple):
    """The Jacobian of one frequency's whitened data with respect to the instrument's parameters θ.

    A unit of θ[places[j]] changes the data by factors[j] · matrix[:, columns[j]].
    """

    matrix: scipy.sparse.csr_array
    places: np.ndarray
    columns: np.ndarray
    factors: np.ndarray


def _derivatives(likelihood: Likelihood) -> list[_Derivative]:
    """The instrument's Jacobian at each frequency.

    θ holds the free lengths and then, for each frequency, the real and the imaginary parts of the log gains.
    """
    design, lengths = likelihood.instrument.design(), np.arange(len(likelihood.instrument.free_lengths))
    gains = np.arange(len(lengths), design.shape[1])
    return [
        _Derivative(
            matrix=scipy.sparse.diags_array(
                likelihood.noise.whitened(part.at_antennas(), index).ravel().astype(complex)
            )
            @ design,
            places=np.append(lengths, len(lengths) + 2 * len(gains) * index + np.arange(2 * len(gains))),
            columns=np.concatenate([lengths, gains, gains]),
            factors=np.repeat(
                [1j * likelihood.instrument.omegas[index].real, 1, 1j], [len(lengths), len(gains), len(gains)]
            ),
        )
        for index, part in enumerate(likelihood.parts)
    ]


def _factorise_instrument(
    likelihood: Likelihood, derivatives: list[_Derivative], penalty_slope: complex
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Cholesky factor L⁻¹ of the instrument's normal matrix N, and h = L⁻¹pull, with the prior on θ."""
    precision, pull = _prior(
        likelihood, derivatives[0].matrix.shape[1] - len(likelihood.instrument.free_lengths), penalty_slope
    )
    normal = np.diag(precision)
    for residual, variance, (matrix, places, columns, factors) in zip(
        likelihood.whitened_residuals, likelihood.variances, derivatives, strict=True
    ):
        gram = (matrix.conj().T @ matrix).toarray()[np.ix_(columns, columns)]
        normal[np.ix_(places, places)] += 2 / variance * (factors.conj()[:, None] * gram * factors).real
        pull[places] += 2 / variance * (factors.conj() * (matrix.conj().T @ residual.ravel())[columns]).real
    inverse = scipy.linalg.solve_triangular(
        np.linalg.cholesky(normal), np.eye(len(pull)), lower=True, check_finite=False
    )
    return inverse, (inverse @ pull).astype(np.float32)


def _prior(likelihood: Likelihood, gains: int, penalty_slope: complex) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal precision of the prior on θ, and the pull on θ of that prior and of the penalty.

    `gains` is the number of free gains at each frequency.
    """
    instrument, count = likelihood.instrument, len(likelihood.parts)
    logs = np.log(np.hstack([np.ones((len(instrument.gains), 1)), instrument.receiver_gains, instrument.source_gains]))[
        :count, :gains
    ]
    precision = np.full((count, 2, gains), _ANTENNA_SPREAD**-2)
    pull = -precision * np.stack([logs.real, logs.imag], axis=1)
    precision[..., :1] = _GAIN_STEP**-2
    pull -= np.array([[penalty_slope.real], [penalty_slope.imag]]) / count * instrument.shares[:count, None, :gains]
    lengths = np.ones(len(instrument.free_lengths))
    return np.append(lengths * _LENGTH_STEP**-2, precision), np.append(0 * lengths, pull)


@np.errstate(all="ignore")  # data of an absurd scale overflow, and then say nothing
def scale_error(likelihood: Likelihood, eta: Images) -> float:
    """The standard deviation of a factor on `eta`. A free gain can nearly stand in for it, as the projected H knows."""
    try:
        model = Projected(likelihood, 0.0) if likelihood.instrument.is_free else likelihood
    except np.linalg.LinAlgError:
        return 1.0
    return scale_error_under(model, eta)


def scale_error_under(model: Likelihood | Projected, eta: Images) -> float:
    """1 / √(ηᵀHη) for the model's Hessian H, and 1 at most."""
    return float(np.fmax(np.vdot(eta.astype(float), model.hessian(eta)), 1) ** -0.5)

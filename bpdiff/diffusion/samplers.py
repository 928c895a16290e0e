"""Samplers of the reverse diffusion. Throughout, x is the unscaled "clean + σ·noise"."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.annealing import PosteriorSampler
from bpdiff.diffusion.denoising import Denoiser
from bpdiff.diffusion.posterior_samplers import POSTERIOR_SAMPLERS
from bpdiff.diffusion.schedule import SIGMA_MAX, sigma_rate, time_at
from bpdiff.errors import BpdiffError, choice, require_integer, require_positive

AnySampler = Callable[[Denoiser, PRNGKeyArray, tuple[int, ...]], Array]
_Triple = tuple[Array, Array, Array]

_MOST_STEPS = 10**5
_CLOSING_RATIO = 0.43  # as between the levels of the default ladder
_CLOSING_EXTRAPOLATION = 0.5


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """Walks from noise down a ladder of noise levels, calls the denoiser once at each, and returns its last output.

    To write your own, subclass this and give `step`. `Model.sample` also takes any function with the signature of
    `__call__`.

    Args:
        num_steps: the number of levels, and so of denoiser calls.
        last_level: the lowest σ. A model raises it to the lowest that it was trained on.

    Examples:
        Euler steps of the probability-flow equation, for a unit Gaussian:

        >>> class Flow(diffusion.Sampler):
        ...     def step(self, x, denoised, sigma, following, noise):
        ...         return denoised + following / sigma * (x - denoised)
        >>> sample = Flow(num_steps=200)(lambda x, sigma: x / (1 + sigma**2), jax.random.key(0), (64, 64))
        >>> print(f"{sample.std():.1f}")
        1.0
    """

    num_steps: int = 16
    last_level: float = 1e-2

    least_steps: ClassVar[int] = 1

    def __post_init__(self) -> None:
        require_integer("num_steps", self.num_steps, self.least_steps, _MOST_STEPS)
        require_positive("last_level", self.last_level)

    def levels(self) -> Float[np.ndarray, " step"]:
        """The noise levels, which fall geometrically from 100."""
        return np.geomspace(SIGMA_MAX, self.last_level, self.num_steps)

    def not_below(self, level: float) -> Self:
        """A copy whose last level is `level` at least."""
        raised = copy.copy(self)
        object.__setattr__(raised, "last_level", max(self.last_level, level))
        return raised

    @abc.abstractmethod
    def step(self, x: Array, denoised: Array, sigma: Array, following: Array, noise: Array) -> Array:
        """x at the level `following`, from x at `sigma`, the estimate of the clean image and unit Gaussian noise."""

    def estimate(self, denoised: Array, previous: Array) -> Array:
        """The clean image that `step` is given, from the denoiser's last two outputs."""
        return denoised

    def result(self, denoised: Array, previous: Array) -> Array:
        """The sample, from the denoiser's last two outputs."""
        return denoised

    def __call__(self, denoise: Denoiser, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """One sample of the given shape."""
        levels = jnp.asarray(self.levels(), jnp.float32)
        keys = jax.random.split(key, len(levels) + 1)

        def advance(state: _Triple, rung: _Triple) -> tuple[_Triple, None]:
            (x, previous, _), (sigma, following, noise_key) = state, rung
            denoised = denoise(x, sigma)  # Algorithm 1
            previous = jnp.where(sigma < levels[0], previous, denoised)
            x = self.step(x, self.estimate(denoised, previous), sigma, following, jax.random.normal(noise_key, shape))
            return (x, denoised, previous), None

        start = levels[0] * jax.random.normal(keys[0], shape)  # at σ = 100 the image is lost in the noise (equation 38)
        # The last step goes nowhere. It is there so that the denoiser is compiled once.
        ladder = levels, jnp.append(levels[1:], levels[-1]), keys[1:]
        (_, denoised, previous), _ = jax.lax.scan(advance, (start, start, start), ladder)
        return self.result(denoised, previous)


@dataclasses.dataclass(frozen=True)
class EulerMaruyama(Sampler):
    """The paper's sampler: Euler–Maruyama steps in t of the reverse SDE (equation 50), for η = s·x.

        dη = [(2σ̇/σ + ṡ/s) η − 2s (σ̇/σ) D(η/s, σ)] dt + s √(2σ̇σ) dW,    s = 1/√(1 + σ²)

    Args:
        num_steps: at least 32, below which it is unstable.
        last_level: the lowest σ.

    Examples:
        A unit Gaussian has the denoiser x / (1 + σ²):

        >>> sample = diffusion.EulerMaruyama()(lambda x, sigma: x / (1 + sigma**2), jax.random.key(0), (64, 64))
        >>> print(f"{sample.std():.1f}")
        1.0
    """

    num_steps: int = 256
    last_level: float = 1e-3

    least_steps: ClassVar[int] = 32

    def step(self, x: Array, denoised: Array, sigma: Array, following: Array, noise: Array) -> Array:
        dt, rate = time_at(following) - time_at(sigma), sigma_rate(sigma)
        drift = 2 * rate / sigma * (x - denoised) - sigma * rate / (1 + sigma**2) * x  # the bracket, over s
        diffusion = jnp.sqrt(-2 * rate * sigma * dt)
        rescale = jnp.sqrt((1 + following**2) / (1 + sigma**2))  # s before the step, over s after it
        return rescale * (x + drift * dt + diffusion * noise)


@dataclasses.dataclass(frozen=True)
class Ancestral(Sampler):
    """Takes the step that would be exact if the clean image were known to be D.

        x′ = D + ρ (x − D) + σ′ √(1 − ρ) z,    ρ = (σ′/σ)²

    It ignores the uncertainty of D, so few steps understate the spread: 16 give a Gaussian 0.76 of it.

    Args:
        num_steps: the number of denoiser calls.
        last_level: the lowest σ.

    Examples:
        A unit Gaussian has the denoiser x / (1 + σ²):

        >>> sample = diffusion.Ancestral()(lambda x, sigma: x / (1 + sigma**2), jax.random.key(0), (64, 64))
        >>> print(f"{sample.std():.1f}")
        0.8
    """

    def step(self, x: Array, denoised: Array, sigma: Array, following: Array, noise: Array) -> Array:
        ratio = (following / sigma) ** 2
        return denoised + ratio * (x - denoised) + following * jnp.sqrt(1 - ratio) * noise


@dataclasses.dataclass(frozen=True)
class Multistep(Ancestral):
    """The default: ancestral steps towards D + β (D − D_before), which restores the spread at no further cost.

    Detail that is no larger than the last σ would lose its spread. So one closing call follows the ladder, at 0.43 of
    its last level, and the result is extrapolated once more. Twelve steps then keep the spread of a Gaussian within 10%
    from a standard deviation of 0.01 up.

    Args:
        num_steps: the number of levels before the closing one.
        last_level: the lowest of them.
        extrapolation: β. With ½ this is the second-order SDE-DPM-Solver++(2M) of Lu et al. (2022), which on
            validation media spread more than the paper's sampler does.
        closing_call: whether to make it. A model that was not trained so low leaves it out.

    Examples:
        The exact denoiser of a Gaussian with a standard deviation of 0.5 gives samples of it:

        >>> denoise = lambda x, sigma: x / (1 + (sigma / 0.5) ** 2)
        >>> print(f"{diffusion.Multistep()(denoise, jax.random.key(0), (100, 100)).std():.1f}")
        0.5
    """

    num_steps: int = 12
    extrapolation: float = 0.4
    closing_call: bool = True

    def levels(self) -> Float[np.ndarray, " step"]:
        ladder = super().levels()
        return np.append(ladder, _CLOSING_RATIO * self.last_level) if self._closes else ladder

    def not_below(self, level: float) -> Self:
        raised = super().not_below(level)
        object.__setattr__(raised, "closing_call", self.closing_call and _CLOSING_RATIO * self.last_level >= level)
        return raised

    def result(self, denoised: Array, previous: Array) -> Array:
        return denoised + _CLOSING_EXTRAPOLATION * (denoised - previous) if self._closes else denoised

    @property
    def _closes(self) -> bool:
        return self.closing_call and self.num_steps > 1  # a single step is the network's best guess, and stays that

    def estimate(self, denoised: Array, previous: Array) -> Array:
        return denoised + self.extrapolation * (denoised - previous)


@dataclasses.dataclass(frozen=True)
class Leap(Multistep):
    """`Multistep` without the levels between 100 and `second_level`: ten denoiser calls in place of thirteen.

    Where the data leave little doubt, the denoiser gives nearly the same image at all of those. Where they leave the
    very shapes open, as noisy data do, those are the levels that choose among them: use `Multistep` there.

    Args:
        num_steps: the number of levels before the closing one.
        second_level: the σ that follows 100. The others fall geometrically from it.

    Examples:
        A unit Gaussian has the denoiser x / (1 + σ²):

        >>> sample = diffusion.Leap()(lambda x, sigma: x / (1 + sigma**2), jax.random.key(0), (64, 64))
        >>> print(f"{sample.std():.1f}")
        0.9
    """

    num_steps: int = 9
    second_level: float = 3.5

    least_steps: ClassVar[int] = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("second_level", self.second_level)
        if not self.last_level < self.second_level < SIGMA_MAX:
            raise BpdiffError(f"second_level is {self.second_level}. Give one between last_level and {SIGMA_MAX:g}.")

    def levels(self) -> Float[np.ndarray, " step"]:
        levels = super().levels()
        levels[1 : self.num_steps] = np.geomspace(self.second_level, self.last_level, self.num_steps - 1)
        return levels


SAMPLERS: dict[str, Callable[..., Sampler]] = {
    "multistep": Multistep,
    "leap": Leap,
    "ancestral": Ancestral,
    "euler_maruyama": EulerMaruyama,
}
_BY_NAME: dict[str, Callable[..., Any]] = {**SAMPLERS, **POSTERIOR_SAMPLERS}


def choose_sampler(sampler: str | AnySampler | PosteriorSampler | None, num_steps: int | None = None) -> Any:
    """The object that a name, or no choice at all, stands for."""
    if sampler is None or isinstance(sampler, str):
        kind = _BY_NAME[choice("sampler", sampler or "multistep", _BY_NAME)]
        return kind() if num_steps is None else kind(num_steps=num_steps)
    if isinstance(sampler, type) or not callable(sampler):
        raise BpdiffError(
            f"The sampler is {sampler!r}. Give a name, an object such as diffusion.Multistep(), or a function of "
            "(denoise, key, shape)."
        )
    if num_steps is not None:
        raise BpdiffError("num_steps goes with a sampler's name. Give it to the sampler object instead.")
    return sampler


def sampler_name(sampler: AnySampler) -> str | None:
    """The name of a built-in sampler, or None for a user's own, even if that is a subclass of one."""
    return next((name for name, kind in _BY_NAME.items() if type(sampler) is kind), None)

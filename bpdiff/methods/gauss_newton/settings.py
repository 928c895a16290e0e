"""What a researcher may want to change in the Gauss–Newton method."""

import dataclasses

from bpdiff.diffusion.samplers import SAMPLERS
from bpdiff.errors import BpdiffError, require_choice, require_integer, require_positive


@dataclasses.dataclass(frozen=True)
class GaussNewtonSettings:
    """The settings of `GaussNewtonDiffusion`. The defaults are those of the shipped `squares`.

    Attributes:
        solver_error: the share of the data that counts as noise however well they are fitted.
        probes: random draws of the gradient's noise, from which the precision's spectrum is estimated.
        unit_share: the unit of the diffused variable, as a share of the height of the estimate's typical edge.
        noiseless_share: of the training pairs.
        noise_range: the lowest and the highest noise level of the other pairs, as in `add_noise`.
        random_acquisition_share: of the pairs, for a model that takes any acquisition.
        calibration_media: validation media that are inverted to fit the error bars, at most.
        calibration_noise: they are inverted without noise, and with this level.
        calibrated_samplers: the names of the samplers for which error bars are fitted. The first serves any other.
        solved_pairs: training pairs that are simulated and inverted in earnest, at some seconds each.
        solved_share: of each batch, where there are any. The other pairs need no solve.
        random_views: each call of the denoiser in a sample sees the medium turned, mirrored and shifted at random,
            which averages the network's own errors. Only for media that are as likely in every such view.
        unexplained_weight: how much of the residual that the fit leaves beyond white noise counts as noise too.

    Examples:
        >>> settings = bpdiff.GaussNewtonSettings(noise_range=(0.01, 0.2), calibrated_samplers=["multistep"])
        >>> bpdiff.GaussNewtonDiffusion(settings=settings).settings.noise_range
        (0.01, 0.2)
    """

    solver_error: float = 0.006
    probes: int = 8
    unit_share: float = 0.05
    noiseless_share: float = 0.3
    noise_range: tuple[float, float] = (0.01, 3.0)
    random_acquisition_share: float = 0.4
    calibration_media: int = 24
    calibration_noise: float = 0.2
    calibrated_samplers: tuple[str, ...] = ("multistep", "ancestral", "euler_maruyama")
    solved_pairs: int = 0
    solved_share: float = 0.4
    random_views: bool = False
    unexplained_weight: float = 1.0

    def __post_init__(self) -> None:
        for name in ("noise_range", "calibrated_samplers"):  # a file gives lists
            object.__setattr__(self, name, tuple(getattr(self, name)))
        for name in ("solver_error", "unit_share", "calibration_noise", "unexplained_weight"):
            require_positive(name, getattr(self, name))
        for name in ("probes", "calibration_media"):
            require_integer(name, getattr(self, name))
        require_integer("solved_pairs", self.solved_pairs, 0)
        for name in ("noiseless_share", "random_acquisition_share", "solved_share"):
            if not 0 <= getattr(self, name) <= 1:
                raise BpdiffError(f"{name} is {getattr(self, name)}. Give a number from 0 to 1.")
        if len(self.noise_range) != 2 or not 0 < self.noise_range[0] <= self.noise_range[1]:
            raise BpdiffError(f"noise_range is {self.noise_range}. Give the lowest level, above 0, and the highest.")
        if not isinstance(self.random_views, bool):
            raise BpdiffError(f"random_views is {self.random_views!r}. Give True or False.")
        for name in self.calibrated_samplers:
            require_choice("sampler", name, SAMPLERS)

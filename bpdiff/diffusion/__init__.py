"""Schedule, preconditioning, loss, score and samplers, as functions of a denoiser. No networks.

A *denoiser* is a function `D(x, sigma)` that estimates the clean image from x = clean + σ·noise. Images are in
normalised units, in which the media have unit variance. A *guidance* is a function from a denoiser to a denoiser.
Equation numbers are the paper's.
"""

from bpdiff.diffusion.annealing import PosteriorSampler
from bpdiff.diffusion.denoising import Denoiser, Guidance, denoising_loss, precondition, score
from bpdiff.diffusion.posterior_samplers import DAPS, DPS, DiffPIR, GuidedLangevin, Langevin, SplitGibbs
from bpdiff.diffusion.samplers import Ancestral, EulerMaruyama, Leap, Multistep, Sampler
from bpdiff.diffusion.schedule import sigma_at, time_at, training_levels
from bpdiff.inverse.gaussian import GaussianLikelihood

__all__ = [
    "DAPS",
    "DPS",
    "Ancestral",
    "Denoiser",
    "DiffPIR",
    "EulerMaruyama",
    "GaussianLikelihood",
    "Guidance",
    "GuidedLangevin",
    "Langevin",
    "Leap",
    "Multistep",
    "PosteriorSampler",
    "Sampler",
    "SplitGibbs",
    "denoising_loss",
    "precondition",
    "score",
    "sigma_at",
    "time_at",
    "training_levels",
]

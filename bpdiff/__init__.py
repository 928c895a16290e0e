"""Wideband inverse scattering with uncertainty, by Back-Projection Diffusion.

The names in `__all__` are the public interface. Each is imported on first use, so that `import bpdiff` is quick and
the solvers never load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bpdiff._version import __version__

if TYPE_CHECKING:
    from bpdiff import diffusion as diffusion
    from bpdiff import metrics as metrics
    from bpdiff import nn as nn
    from bpdiff import regularisers as regularisers
    from bpdiff.errors import BpdiffError as BpdiffError
    from bpdiff.inverse.detection import detection_limit as detection_limit
    from bpdiff.inverse.fit import Fault as Fault
    from bpdiff.inverse.fit import Gains as Gains
    from bpdiff.inverse.invert import invert as invert
    from bpdiff.inverse.problem import InverseProblem as InverseProblem
    from bpdiff.inverse.problem import LinearisedProblem as LinearisedProblem
    from bpdiff.inverse.reconstruction import Reconstruction as Reconstruction
    from bpdiff.inverse.settings import InversionProgress as InversionProgress
    from bpdiff.inverse.settings import InversionSettings as InversionSettings
    from bpdiff.io.raw.raw_fields import calibrate as calibrate
    from bpdiff.io.raw.sinogram import from_sinogram as from_sinogram
    from bpdiff.io.raw.traces import from_traces as from_traces
    from bpdiff.io.readers.formats import load_data as load_data
    from bpdiff.media.families import random_media as random_media
    from bpdiff.methods.adjoint_flow import AdjointFlow as AdjointFlow
    from bpdiff.methods.back_projection import BackProjectionDiffusion as BackProjectionDiffusion
    from bpdiff.methods.gauss_newton.method import GaussNewtonDiffusion as GaussNewtonDiffusion
    from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings as GaussNewtonSettings
    from bpdiff.methods.method import Method as Method
    from bpdiff.methods.prior.method import DiffusionPrior as DiffusionPrior
    from bpdiff.methods.regression import Regression as Regression
    from bpdiff.metrics.regions import Interval as Interval
    from bpdiff.models.comparison import Comparison as Comparison
    from bpdiff.models.comparison import compare as compare
    from bpdiff.models.evaluation import evaluate as evaluate
    from bpdiff.models.guidance import physics_guidance as physics_guidance
    from bpdiff.models.model import Model as Model
    from bpdiff.models.model_file import load_model as load_model
    from bpdiff.models.posterior import Posterior as Posterior
    from bpdiff.physics.acquisition import Acquisition as Acquisition
    from bpdiff.physics.born import Born as Born
    from bpdiff.physics.camera import Camera as Camera
    from bpdiff.physics.differentiable import forward_map as forward_map
    from bpdiff.physics.forward import simulate as simulate
    from bpdiff.physics.forward import total_field as total_field
    from bpdiff.physics.intensities import Intensities as Intensities
    from bpdiff.physics.noise import add_noise as add_noise
    from bpdiff.training.api import train as train
    from bpdiff.training.hooks import TrainingProgress as TrainingProgress
    from bpdiff.training.variants import make_config as make_config

_HOMES = {
    "Acquisition": "physics.acquisition",
    "AdjointFlow": "methods.adjoint_flow",
    "BackProjectionDiffusion": "methods.back_projection",
    "Born": "physics.born",
    "BpdiffError": "errors",
    "Camera": "physics.camera",
    "Comparison": "models.comparison",
    "DiffusionPrior": "methods.prior.method",
    "Fault": "inverse.fit",
    "Gains": "inverse.fit",
    "GaussNewtonDiffusion": "methods.gauss_newton.method",
    "GaussNewtonSettings": "methods.gauss_newton.settings",
    "Intensities": "physics.intensities",
    "Interval": "metrics.regions",
    "InverseProblem": "inverse.problem",
    "InversionProgress": "inverse.settings",
    "InversionSettings": "inverse.settings",
    "LinearisedProblem": "inverse.problem",
    "Method": "methods.method",
    "Model": "models.model",
    "Posterior": "models.posterior",
    "Reconstruction": "inverse.reconstruction",
    "Regression": "methods.regression",
    "TrainingProgress": "training.hooks",
    "add_noise": "physics.noise",
    "calibrate": "io.raw.raw_fields",
    "compare": "models.comparison",
    "detection_limit": "inverse.detection",
    "evaluate": "models.evaluation",
    "forward_map": "physics.differentiable",
    "from_sinogram": "io.raw.sinogram",
    "from_traces": "io.raw.traces",
    "invert": "inverse.invert",
    "load_data": "io.readers.formats",
    "load_model": "models.model_file",
    "make_config": "training.variants",
    "physics_guidance": "models.guidance",
    "random_media": "media.families",
    "simulate": "physics.forward",
    "total_field": "physics.forward",
    "train": "training.api",
}
_PACKAGES = ("diffusion", "metrics", "nn", "regularisers")
__all__ = ["__version__"]
__all__ += [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"bpdiff.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bpdiff' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bpdiff.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

"""Regularisers for `invert`, which minimises Σ |residual / noise|² + value(η).

One of your own is any object with `prox(image, step)`, which gives argmin_x step · value(x) + ‖x − image‖² / 2 for a
real (y, x) image, and with `value(image)` if it has one. So a denoiser is one, for noise of variance `step`.
Where one makes ADMM diverge, as a median filter can, return the mean of its input and its output.
"""

from bpdiff.inverse.regularisers.public import Tikhonov, TotalVariation

__all__ = ["Tikhonov", "TotalVariation"]

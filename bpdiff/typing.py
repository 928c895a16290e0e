"""The shapes that the whole package speaks of, each defined once. The tests check them at run time."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Inexact

# One real function on the grid, such as a medium η or a gradient with respect to it. Only a volume has z.
Image = Float[np.ndarray, "*z y x"]
# A medium's channels: the real part of η and, where they are unknown too, its absorption and the density less 1.
Images = Float[np.ndarray, "channel *z y x"]
# A medium that may absorb, and is then complex.
Contrast = Inexact[np.ndarray, "*z y x"]
# What multiplies each component of the field at one frequency: η itself, in the scalar equation.
Potential = Inexact[np.ndarray, "*component y x"]
# The Fourier transform of an even convolution kernel on the grid, laid out as by `rfft2`.
Spectrum = Float[np.ndarray, "*z y half"]
# The scattered field of one medium.
Measurement = Complex[np.ndarray, "frequency receiver source"]

# The same with any leading axes.
Media = Float[np.ndarray, "*batch y x"]
Data = Complex[np.ndarray, "*batch frequency receiver source"]
Samples = Float[np.ndarray, "*batch sample y x"]
PerMedium = Float[np.ndarray, "*batch"]

# Is called before each step of an inversion, with what is being tried, or with "" in the usual fit.
Progress = Callable[[str], None]

"""The shapes that the whole package speaks of, each defined once. The tests check them at run time."""

import numpy as np
from jaxtyping import Complex, Float, Inexact

# One real function on the grid, such as a medium η or a gradient with respect to it.
Image = Float[np.ndarray, "y x"]
# A medium that may absorb, and is then complex.
Contrast = Inexact[np.ndarray, "y x"]
# The Fourier transform of an even convolution kernel on the grid, laid out as by `rfft2`.
Spectrum = Float[np.ndarray, "y half"]
# The scattered field of one medium.
Measurement = Complex[np.ndarray, "frequency receiver source"]

# The same with any leading axes.
Media = Float[np.ndarray, "*batch y x"]
Data = Complex[np.ndarray, "*batch frequency receiver source"]
Samples = Float[np.ndarray, "*batch sample y x"]
PerMedium = Float[np.ndarray, "*batch"]

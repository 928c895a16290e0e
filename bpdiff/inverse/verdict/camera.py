"""What a result says of a camera: which model took the waves to it, and what its intensities leave open."""

import dataclasses

from bpdiff.inverse.fit import Fit
from bpdiff.physics.acquisition import wavelengths_across, with_propagation
from bpdiff.physics.optics.multislice import STRONGEST, strength
from bpdiff.physics.waves import takes_slices
from bpdiff.typing import Contrast

_TOO_STRONG = (
    "The contrast reaches {:.2f}, and from {:g} on multi-slice propagation errs by a tenth or more, so the values may "
    'be far off. Use an immersion medium nearer to the object\'s index, or state propagation="full" for a small object.'
)
_IN_FOCUS = 2  # wavelengths from the axis. Nearer, all views have nearly the same twin image
_TWINS = (
    "These intensities were recorded in focus, where a clear object hardly shows, and the twin images η(x) and −η(−x) "
    "give the same data. Do not trust the values. Defocus by more than the object's radius, or measure the phase."
)


def with_remarks_on_camera(fit: Fit, contrast: Contrast) -> Fit:
    """The fit, with the propagation in its notes and its acquisition, and any warnings that a camera calls for."""
    if not (camera := fit.acquisition.camera):
        return fit
    wavelength = fit.acquisition.width / wavelengths_across(fit.acquisition).max()
    if fit.acquisition.detector == "intensity" and abs(camera.focus) < _IN_FOCUS * wavelength:
        fit = dataclasses.replace(fit, warnings=(_TWINS, *fit.warnings))
    if not takes_slices(fit.acquisition):
        return fit.with_notes("solved the whole wave equation")
    fit = dataclasses.replace(fit, acquisition=with_propagation(fit.acquisition, "multislice"))
    fit, peak = fit.with_notes("used multi-slice propagation"), strength(contrast, fit.acquisition)
    return fit.with_warnings(_TOO_STRONG.format(peak, 2 * STRONGEST)) if peak > 2 * STRONGEST else fit

"""What a result says of the model that took the waves to a camera."""

import dataclasses

from bpdiff.inverse.fit import Fit
from bpdiff.physics.acquisition import with_propagation
from bpdiff.physics.optics.multislice import STRONGEST, strength
from bpdiff.physics.waves import takes_slices
from bpdiff.typing import Contrast

_TOO_STRONG = (
    "The contrast reaches {:.2f}, and from {:g} on multi-slice propagation errs by a tenth or more, so the values may "
    'be far off. Use an immersion medium nearer to the object\'s index, or state propagation="full" for a small object.'
)


def with_remarks_on_propagation(fit: Fit, contrast: Contrast) -> Fit:
    """The fit, with the propagation in its notes and its acquisition, and a warning if that was too rough."""
    if not fit.acquisition.camera:
        return fit
    if not takes_slices(fit.acquisition):
        return fit.with_notes("solved the whole wave equation")
    fit = dataclasses.replace(fit, acquisition=with_propagation(fit.acquisition, "multislice"))
    fit, peak = fit.with_notes("used multi-slice propagation"), strength(contrast, fit.acquisition)
    return fit.with_warnings(_TOO_STRONG.format(peak, 2 * STRONGEST)) if peak > 2 * STRONGEST else fit

"""What a result says where a density can be taken for a speed, or TE waves for a density."""

import dataclasses

from bpdiff.inverse.density import has_rims, stands_in_for_te, tells_density
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.request import Request
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.quantities import may_be_sound, seems_to_be_sound
from bpdiff.typing import Image, Measurement

_CANNOT_TELL = "These data cannot tell density from speed, which takes several frequencies and waves scattered widely."
_ESTIMATED = f"{_CANNOT_TELL} The density is a guess, and η makes up for its error, so do not trust either."
_SUSPECTED = (
    f"{_CANNOT_TELL} So the density was taken to be the background's, but the result has rims or leaves a residual, as "
    "it would if that were wrong. η may then be far off. If the density is the same, say so with density=False."
)
_TE = (
    "These seem to be TE data, with the electric field in the imaged plane: the density that fits them is 1 + η, which "
    'gives the equation of such waves. Set polarisation = "TE" or, for sound, density=True.'
)
_ASSUMED = "took the density to be the background's, since these data cannot tell density from speed"


def with_remarks_on_density(
    fit: Fit, eta: Image, unexplained: float, data: Measurement, acquisition: Acquisition, request: Request
) -> Fit:
    """The fit, with a remark added if the density stands in for TE waves, or the data cannot tell it from speed.

    A density that was estimated even so gets a warning. For sound whose density was taken to be the background's, there
    is a note, and also a warning if rims or the residual suggest that it differs.
    """
    if not fit.warnings and stands_in_for_te(eta, fit.density, acquisition, request):
        fit = fit.with_warnings(_TE)
    if not may_be_sound(acquisition) or tells_density(data, acquisition):
        return dataclasses.replace(fit, tells_density=may_be_sound(acquisition))
    if fit.density is not None:
        return fit.with_warnings(_ESTIMATED)
    if Unknown.DENSITY not in request.optional or not seems_to_be_sound(acquisition):
        return fit
    is_suspect = unexplained > 2 * request.settings.solver_error or has_rims(eta, acquisition)
    return fit.with_notes(_ASSUMED).with_warnings(*[_SUSPECTED] * is_suspect)

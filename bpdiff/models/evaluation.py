"""`evaluate`: all the metrics of a model, on data whose media are known."""

from numpy.typing import ArrayLike

from bpdiff.diffusion.annealing import PosteriorSampler
from bpdiff.diffusion.denoising import Guidance
from bpdiff.diffusion.samplers import AnySampler
from bpdiff.io.measurements import paired
from bpdiff.models.model import Model
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.scoring import score
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.intensities import Intensities


def evaluate(
    model: Model,
    data: ArrayLike | Intensities,
    eta: ArrayLike,
    *,
    num_samples: int = 4,
    seed: int = 0,
    num_steps: int | None = None,
    sampler: str | AnySampler | PosteriorSampler | None = None,
    guidance: Guidance | None = None,
    acquisition: Acquisition | None = None,
    misfit: bool = True,
    blur: float | None = None,
) -> dict[str, float | None]:
    """Draws samples of each medium, and scores them against the truth under the same blur, as the paper does.

    The other arguments are those of `Model.sample`.

    Args:
        model: from `train` or `load_model`.
        data: complex, (..., frequency, receiver, source).
        eta: the true media, unblurred, (..., y, x).
        misfit: whether to score the fit to the data, which costs a solve for each sample and two more a medium.

    Returns:
        Means over the media, as fractions: "rrmse", "melr", "crps" and "misfit", and for several samples also
            "rrmse_of_mean", "crps_unbiased", "spread", "coverage" and "tarp". With "misfit" come "chi_square",
            "chi_square_of_truth" and "fit_better_than_truth", and after `calibrated_on` "conformal_coverage". Each has
            NAME_stderr and NAME_median too. "rank_deviation", "sinkhorn_cost" and "sinkhorn_divergence" judge the whole
            set. A figure that is undefined is None.

    Examples:
        >>> eta, model = bpdiff.random_media("triangles", 1), bpdiff.load_model("triangles_equinet_cnn")
        >>> scores = bpdiff.evaluate(model, bpdiff.simulate(eta), eta, num_samples=2)
        >>> scores["rrmse"] < 0.1 and scores["coverage"] > 0.5
        True
    """
    options = SamplingOptions(num_samples, seed, num_steps, sampler, guidance, blur)
    measurements = paired(eta, data, acquisition or model.acquisition)
    return score(model, measurements, options, fit_to_data=misfit).card.summary()

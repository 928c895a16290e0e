"""The paper's experiment on Shepp–Logan phantoms."""

from ml_collections import ConfigDict

from bpdiff import make_config
from bpdiff.training.variants import WITH_NOISE


def get_config(variants: str = "") -> ConfigDict:
    # Errors of a percent need finer steps than squares do.
    finer_steps = {"train.num_steps": 20000, "train.learning_rate": 3e-3, "train.latent_rate": 0.2}
    # At a temperature of 1, the 90% intervals cover about 80% of the pixels of validation media, with noise or without.
    wider_samples = {"model.settings": {"temperature": 1.3}}
    own = {
        "quick": {"data.num_train": 384, "data.num_test": 16, "train.num_steps": 1100},
        "fast": {"data.num_train": 2400},
        "equinet_cnn,fast": WITH_NOISE | finer_steps | wider_samples,
        "adjoint_flow,fast": {"model.settings": {}},
        "gauss_newton": {"train.num_steps": 6000},
    }
    return make_config(variants, {"data.family": "shepp_logan"}, own)

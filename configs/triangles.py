"""The paper's experiment on triangles with legs of 3, 5 and 10 pixels."""

from ml_collections import ConfigDict

from bpdiff import make_config
from bpdiff.training.variants import WITH_NOISE


def get_config(variants: str = "") -> ConfigDict:
    # Triangles are small and few, so EquiNet-CNN learns them from windows of the images. They scatter weakly, so its
    # latent starts close to its best, and large steps would only disturb it.
    windows = {"train.crop": "auto", "train.latent_rate": 0.05, "model.depth": 4}
    own = {
        "quick": {"data.num_train": 3200, "train.augment": "auto"},
        "fast": {"data.num_train": 16000, "train.augment": "auto"},
        "equinet_cnn,quick": windows | {"train.num_steps": 2800},
        "equinet_cnn,fast": windows
        | WITH_NOISE
        | {"train.num_steps": 22000, "train.batch_size": 8, "train.learning_rate": 3e-3},
        # For the paper's Table 1. Each takes 15 to 50 minutes of one core, as EquiNet-CNN does.
        "b_equinet_cnn,fast": {"train.num_steps": 4800, "train.ema_decay": 0.99},
        "equinet,fast": {"train.num_steps": 45000, "train.crop": 32, "train.latent_rate": 0.05},
        "b_equinet,fast": {"train.num_steps": 5600, "train.ema_decay": 0.99},
        "widebnet,fast": {"train.num_steps": 37000},
        "switchnet,fast": {"train.num_steps": 11000},
        "gauss_newton": {"train.num_steps": 13000, "train.noise_levels": "high"},
    }
    return make_config(variants, {"data.family": "triangles"}, own)

"""The paper's experiment on triangles with legs of 3, 5 and 10 pixels."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    # The shipped model `triangles` is three runs of our method, each from the one before: alone, with `heaped`, which
    # dwells on overlaps, and with `polish`, which returns to the paper's media and is calibrated on them.
    known = {"model.network_options": {"contrasts": [0.2, 0.4, 0.6]}, "model.settings": {"random_views": True}}
    heaped = {"data.family": "heaped_triangles", "data.num_validation": 0, "data.num_test": 0, "train.seed": 1}
    heaped |= {"train.num_steps": 2800, "train.learning_rate": 3e-3}
    polish = {"train.num_steps": 50, "train.learning_rate": 1e-4, "train.seed": 2, "data.num_test": 0}
    calibration = {"calibration_media": 12, "calibrated_samplers": ["multistep", "ancestral"]}
    polish |= {"model.settings": {"random_views": True} | calibration}
    # Triangles are small and few, so EquiNet-CNN learns them from windows of the images. They scatter weakly, so its
    # latent starts close to its best, and large steps would only disturb it.
    windows = {"train.crop": 24, "train.latent_rate": 0.05, "model.depth": 4}
    own = {
        "heaped": known | heaped,
        "polish": known | polish,
        "quick": {"data.num_train": 3200, "train.augment": True},
        "fast": {"data.num_train": 16000, "train.augment": True},
        "equinet_cnn,quick": windows | {"train.num_steps": 2800},
        "equinet_cnn,fast": windows | {"train.num_steps": 16000, "train.batch_size": 8, "train.learning_rate": 3e-3},
        "gauss_newton": {"train.num_steps": 13000, "train.noise_levels": "high"},
    }
    return make_config(variants, {"data.family": "triangles"}, own)

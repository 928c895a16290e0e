"""Whether a model stays where it was when it is trained on with bpdiff's loss and data, as published weights should."""

import argparse
from pathlib import Path

import jax
import numpy as np

import bpdiff
from bpdiff import metrics
from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.nn.interfaces import conditioned

LEVELS = 8  # of noise, for each medium's loss
SETTINGS = {"initial_learning_rate": 1e-5, "final_learning_rate": 1e-5, "ema_decay": 0.0, "augment": True}


def scores(model: bpdiff.Model, data: np.ndarray, media: np.ndarray) -> dict[str, np.ndarray]:
    """Of each medium, with the same noise for every model."""
    method = model.method

    @jax.jit
    def loss(conditions: jax.Array, clean: jax.Array, key: jax.Array) -> jax.Array:
        network = conditioned(method.network, method.latent(conditions[None])[0])
        targets = method.targets(clean[None].repeat(LEVELS, 0), key, TRAINING_LEVELS["tangent"])
        return method.losses(jax.vmap(network), targets).mean()

    pairs = zip(method.normalised(data), method.to_variables(media, data), strict=True)
    losses = [loss(*pair, jax.random.key(index)) for index, pair in enumerate(pairs)]
    samples = model.sample(data, 1).samples
    return {"loss": np.array(losses), "RRMSE (%)": 100 * metrics.rrmse(samples, metrics.blur(media))}


def summary(values: np.ndarray) -> str:
    return f"{values.mean():.3g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="one of squares")
    parser.add_argument("--num_steps", type=int, default=300)
    parser.add_argument("--batch_size", type=int, default=4)
    parser.add_argument("--num_media", type=int, default=24, help="on which both models are scored")
    flags = parser.parse_args()
    model, media = bpdiff.load_model(flags.model), bpdiff.random_media("squares", flags.num_media, seed=1)
    data = bpdiff.simulate(media)
    before = scores(model, data, media)
    print({name: summary(values) for name, values in before.items()}, flush=True)
    sizes = {"num_steps": flags.num_steps, "batch_size": flags.batch_size, "num_media": 300, "num_validation": 0}
    tuned = bpdiff.train("squares", initial=model, learning_rate=1e-5, settings=SETTINGS, **sizes)
    print("| | before | after | difference |")
    for name, after in scores(tuned, data, media).items():
        print(f"| {name} | {summary(before[name])} | {summary(after)} | {summary(after - before[name])} |")


if __name__ == "__main__":
    main()

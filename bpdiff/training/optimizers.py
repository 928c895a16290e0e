"""The learning-rate schedules and optimisers."""

from typing import Any

import optax

from bpdiff.training.settings import TrainSettings


def learning_rate(settings: TrainSettings) -> optax.Schedule:
    if settings.schedule == "staircase":
        return optax.exponential_decay(settings.learning_rate, 2000, 0.95, staircase=True)
    return optax.warmup_cosine_decay_schedule(
        settings.initial_learning_rate,
        settings.learning_rate,
        int(settings.warmup * settings.num_steps),
        settings.num_steps,
        settings.final_learning_rate,
    )


def optimizer(settings: TrainSettings) -> optax.GradientTransformation:
    """The weight decay acts on the hidden kernels alone. Those of a latent are no better for being small."""
    rate, decay = learning_rate(settings), settings.weight_decay
    if settings.optimizer == "muon":
        muon = optax.contrib.muon(rate, weight_decay=decay, muon_weight_dimension_numbers=_matrices, consistent_rms=0.2)
        return optax.chain(optax.clip_by_global_norm(1.0), muon)
    if not decay:
        return optax.adam(rate)  # its state, and so its checkpoint, differs from AdamW's
    return optax.adamw(rate, weight_decay=decay, mask=lambda own: {k: v is not None for k, v in _matrices(own).items()})


def _matrices(weights: dict[str, Any]) -> dict[str, Any]:
    """Muon takes the hidden kernels, each as an (inputs, outputs) matrix, and Adam the rest."""
    return {
        name: optax.contrib.MuonDimensionNumbers(tuple(range(values.ndim - 1)), values.ndim - 1)
        if getattr(values, "ndim", 0) >= 2  # Optax also passes placeholders for the weights that Adam takes
        and name.endswith("kernel")
        and not name.endswith(("head/kernel", "film/kernel", "gain/kernel"))
        else None
        for name, values in weights.items()
    }

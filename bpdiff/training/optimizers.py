"""The learning-rate schedules and optimisers."""

from typing import Any

import jax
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


def optimizer(settings: TrainSettings, own: optax.GradientTransformation | None = None) -> optax.GradientTransformation:
    """The one that the settings name, unless the user has their `own`. Weight decay acts on the hidden kernels."""
    if own is not None:
        return _with_storable_state(own)
    rate, decay = learning_rate(settings), settings.weight_decay
    if settings.optimizer == "muon":
        muon = optax.contrib.muon(rate, weight_decay=decay, muon_weight_dimension_numbers=_matrices, consistent_rms=0.2)
        return optax.chain(optax.clip_by_global_norm(1.0), muon)
    if not decay:
        return optax.adam(rate)  # its state, and so its checkpoint, differs from AdamW's
    return optax.adamw(rate, weight_decay=decay, mask=lambda w: {k: v is not None for k, v in _matrices(w).items()})


def _with_storable_state(own: optax.GradientTransformation) -> optax.GradientTransformation:
    """A random key, as `optax.add_noise` has in its state, is no NumPy array. So it is kept as its bits."""

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)

    def stored(state: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def update(gradient: Any, state: Any, weights: Any = None, **extra: Any) -> tuple[Any, Any]:
        def restored(leaf: Any, first: Any) -> Any:
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(first)) if is_key(first) else leaf

        state = jax.tree.map(restored, state, own.init(weights))
        changes, state = optax.with_extra_args_support(own).update(gradient, state, weights, **extra)
        return changes, stored(state)

    return optax.GradientTransformationExtraArgs(lambda weights: stored(own.init(weights)), update)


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

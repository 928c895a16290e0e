"""What each part of the recipe `fast` is worth: short runs that each take one part back.

    python -m benchmarks.recipe triangles squares

Every run has the same media, steps and seed, and is scored on other media.
"""

import sys
import time
from typing import Any

import bpdiff
from bpdiff.cli.allocator import keep_freed_memory

STEPS, SCORED_MEDIA, SAMPLES = 300, 12, 2
TRAINING_MEDIA = {"triangles": 1000, "squares": 250}
SHORT = {"train.num_steps": STEPS, "train.augment": True, "train.log_every": 1}
USUAL = {"triangles": SHORT | {"train.crop": 24, "model.depth": 4, "train.latent_rate": 0.05}, "squares": SHORT}
# The fields of a config that take each part back. Without the gate, the recipe takes other noise levels too.
WITHOUT: dict[str, dict[str, dict[str, Any]]] = {
    "triangles": {
        "nothing": {},
        "the filtered EquiNet": {"model.latent_options": {"init": "back_projection"}},
        "plain blocks": {"model.network_options": {"plain": False}},
        "the gate": {"model.network_options": {"gated": False}},
        "the sharp medium": {"model.settings": {"sharp": False}},
        "the unweighted loss": {"model.settings": {"weighted": True}},
        "random turns": {"model.settings": {"random_turns": False}},
        "windows, for a sixth of the steps": {"train.crop": 80, "train.num_steps": STEPS // 6},
    },
    "squares": {
        "nothing": {},
        "training the latent": {"train.latent_rate": 0.0},
        "coarser grids": {"model.network_options": {"coarser_grids": 0}},
    },
}


def ablation(family: str) -> None:
    media = bpdiff.random_media(family, SCORED_MEDIA + TRAINING_MEDIA[family])
    data = bpdiff.simulate(media)
    print(f"| {family}, without | RRMSE | coverage | seconds of training |\n|---|---|---|---|")
    for part, changes in WITHOUT[family].items():
        config = bpdiff.make_config("quick", {"data.family": family})
        for name, value in (USUAL[family] | changes).items():
            section, field = name.split(".")
            config[section][field] = value
        logged: list[float] = []
        model = bpdiff.train(
            config,
            media=media[SCORED_MEDIA:],
            data=data[SCORED_MEDIA:],
            num_validation=0,
            callback=lambda progress, logged=logged: logged.append(time.process_time()),
            show_progress=False,
        )
        scores = bpdiff.evaluate(model, data[:SCORED_MEDIA], media[:SCORED_MEDIA], num_samples=SAMPLES, misfit=False)
        error = f"{scores['rrmse']:.1%} ± {scores['rrmse_stderr']:.1%}"
        print(f"| {part} | {error} | {scores['coverage']:.0%} | {logged[-1] - logged[0]:.0f} |", flush=True)


if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:] or WITHOUT:
        ablation(name)

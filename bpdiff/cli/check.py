"""Check that bpdiff computes correctly on this hardware, and time a training step.

    bpdiff check
    bpdiff check --config=triangles:fast

It compares the solver, the networks and a gradient on JAX's device with the CPU's. Paste its report into a bug report.
"""

import argparse

from bpdiff.cli import flags as shared
from bpdiff.errors import BpdiffError


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", default="squares", help="whose step to time (default: the paper's, squares)")


def run(flags: argparse.Namespace) -> None:
    from bpdiff.progress import format_duration, say
    from bpdiff.training import hardware_check
    from bpdiff.training.config import load_run

    chosen = load_run(flags.config, flags.overrides)
    shared.say_device()
    for name, fact in hardware_check.installation().items():
        say(f"{name}: {fact}")
    failed = []
    for comparison in hardware_check.comparisons():
        say(f"{comparison.name}: {'ok' if comparison.agrees else 'WRONG'}, difference {comparison.difference:.0e}")
        failed += [] if comparison.agrees else [comparison.name]
    if failed:
        raise BpdiffError(
            f"This device disagrees with the CPU on {', '.join(failed)}. Work with JAX_PLATFORMS=cpu, and please "
            "report the lines above."
        )
    seconds, steps = hardware_check.step_seconds(chosen), chosen.train.num_steps
    say(f"a step of {flags.config}: {seconds:.3g} s, so {format_duration(seconds * steps)} for its {steps:,}")

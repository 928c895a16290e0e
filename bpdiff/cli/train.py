"""Train a model, making its data first if they are missing.

    bpdiff train --config=configs/triangles.py:quick     a few minutes on a laptop
    bpdiff train --config=configs/squares.py             the paper's experiment

The same command resumes a run that was stopped, and so does `bpdiff train --workdir DIR` alone.
Under SLURM's srun, the processes find each other by themselves.
Under Open MPI 5's mpirun they need only --coordinator.
"""

import argparse
from pathlib import Path

from bpdiff.cli import flags as shared
from bpdiff.cli.allocator import keep_freed_memory
from bpdiff.errors import BpdiffError

_DAY = 86400


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_config(parser, required=False)
    parser.add_argument("--workdir", type=shared.path, help="for data, checkpoints and model (default: runs/CONFIG)")
    parser.add_argument(
        "--initial", type=shared.path, help="a model of the same architecture, to start from its weights"
    )
    parser.add_argument("--dry_run", action="store_true", help="only print the parameter count, time and memory")
    parser.add_argument("--coordinator", help="HOST:PORT of process 0, to train across processes")
    parser.add_argument("--num_processes", type=int, help="how many processes take part")
    parser.add_argument("--process_id", type=int, help="which one this is, counting from 0")


def run(flags: argparse.Namespace) -> None:
    if not flags.config and (not flags.workdir or flags.initial):
        raise BpdiffError("Give --config to start a run, or --workdir alone to resume one.")
    keep_freed_memory()

    import shlex

    from bpdiff import devices, resources
    from bpdiff.models.model_file import stored_architecture
    from bpdiff.progress import format_duration, say
    from bpdiff.training import cluster, config, cost, loop, run_data, workdir
    from bpdiff.training.job import Job

    if not flags.dry_run:
        cluster.join(flags.coordinator, flags.num_processes, flags.process_id)
    if cluster.is_leader():
        shared.say_device()
    folder = flags.workdir or Path("runs") / config.run_name(flags.config)
    if flags.config:
        stated = config.load_run(flags.config, flags.overrides, stored_architecture(flags.initial))
        job = workdir.started_from(folder, Job.of(stated), flags.initial)
    else:
        job = workdir.stored_job(folder, flags.overrides)
    chosen = job.run
    run_data.require_trainable(job)
    if not flags.dry_run:
        workdir.require_own(folder, job)
    estimate = cost.training_cost(job)
    if not flags.dry_run:
        cost.require_fits(estimate)
    if cluster.is_leader():
        data_seconds = cost.data_seconds(job, folder / "data")
        training_seconds = estimate.training_seconds * cost.share_left(chosen, folder)
        say(f"parameters: {estimate.parameters}")
        say(
            f"estimated time: {format_duration(training_seconds)} of training "
            f"and {format_duration(data_seconds)} for missing data; the first steps will measure it"
        )
        say(f"estimated memory: {resources.format_bytes(estimate.memory_bytes)}")
        if training_seconds + data_seconds > _DAY and flags.config:
            verdict = "" if devices.has_accelerator() else "That is a job for a GPU. "
            say(f"{verdict}For a trial of a few minutes, use --config={flags.config.split(':')[0]}:quick")
    if flags.dry_run:
        return
    loop.train_job(job, folder)
    if cluster.is_leader():
        words = ["--model", str(folder), *(["--config", flags.config] if chosen.own_modules else [])]
        say(f"The model is in {folder}. Draw samples with: bpdiff sample {shlex.join(words)}")

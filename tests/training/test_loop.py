import csv
import errno
import os
import shutil
import socket
import time

import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from bpdiff import files
from bpdiff.cli import main
from bpdiff.io import orbax_trees
from bpdiff.io.measurements import in_memory
from bpdiff.methods.architecture import build_method
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.training import loop
from bpdiff.training.config import load_run
from bpdiff.training.optimizers import learning_rate
from tests.support import (
    SMALL_RING,
    TINY,
    assert_same_arrays,
    batch_of_step,
    datasets,
    finish,
    relative_error,
    run,
    start,
)

pytestmark = pytest.mark.slow

FIRST_CHECKPOINT = "checkpoints/10"  # steps this fast outrun the disk, so the next few may be passed over


def losses(folder):
    with (folder / "metrics.csv").open() as file:
        return {int(row["step"]): float(row["loss"]) for row in csv.DictReader(file)}


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.002)


def test_a_run_leaves_a_log_pictures_and_a_model(trained):
    log = losses(trained)
    assert list(log) == list(range(5, 65, 5)) and log[60] < log[5]
    assert (trained / "pictures/step_000060.png").exists() and bpdiff.load_model(trained).acquisition == SMALL_RING


def test_a_run_killed_again_and_again_equals_an_unbroken_one(trained, tmp_path):
    for moment in ("data/train", FIRST_CHECKPOINT, "pictures"):
        process = start("train", *TINY, "--workdir", tmp_path)
        wait_for(tmp_path / moment, process)
        process.kill()
        finish(process, status=-9)
    assert "Resuming" in run("train", *TINY, "--workdir", tmp_path)
    assert_same_arrays(tmp_path / "model.h5", trained / "model.h5")
    assert losses(tmp_path) == losses(trained)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    largest = max(
        (path for path in (folder / "checkpoints/60").rglob("*") if path.is_file()), key=lambda p: p.stat().st_size
    )
    largest.write_bytes(largest.read_bytes()[:100])
    output = run("train", *TINY, "--workdir", folder)
    assert "warning: The checkpoint of step 60 is damaged" in output and "Resuming from step 50" in output
    assert_same_arrays(folder / "model.h5", trained / "model.h5")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


@pytest.mark.parametrize("kind", [OSError, ValueError])
def test_a_passing_read_error_changes_nothing(trained, tmp_path, monkeypatch, refused, kind):
    def stale(_):
        raise kind(errno.ESTALE, os.strerror(errno.ESTALE))

    folder = shutil.copytree(trained, tmp_path / "run")
    before = contents(folder)
    monkeypatch.setattr(orbax_trees, "restore", stale)
    refused("train", *TINY, "--workdir", folder, saying=["could not be read", "same command"])
    assert contents(folder) == before


def test_a_run_that_has_lost_its_checkpoints_never_starts_again_unasked(trained, tmp_path, refused):
    folder = shutil.copytree(trained, tmp_path / "run")
    for path in contents(folder / "checkpoints"):
        path.write_bytes(b"damaged")
    before = contents(folder)
    refused("train", *TINY, "--workdir", folder, saying=["Every checkpoint", "--initial"])
    assert contents(folder) == before
    shutil.rmtree(folder / "checkpoints")
    refused("train", *TINY, "--workdir", folder, saying=["no checkpoint", "--initial"])
    assert_same_arrays(folder / "model.h5", trained / "model.h5")


def test_a_loss_that_turns_nan_stops_the_run_and_keeps_the_checkpoint(trained, tmp_path, monkeypatch, refused):
    folder = shutil.copytree(trained, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints/60")
    make_step = loop.make_step

    def spoiling(*arguments):
        step = make_step(*arguments)
        return lambda state, number, data, clean: step(state, number, data, jnp.where(number == 53, np.nan, clean))

    monkeypatch.setattr(loop, "make_step", spoiling)
    refused("train", *TINY, "--workdir", folder, saying=["NaN", "step 54", "learning_rate"])
    assert sorted(path.name for path in (folder / "checkpoints").iterdir()) == ["40", "50"]
    assert_same_arrays(folder / "model.h5", trained / "model.h5")


def test_four_devices_give_the_losses_and_samples_of_one(trained, tmp_path):
    run("train", *TINY, "--workdir", tmp_path, JAX_NUM_CPU_DEVICES="4")
    assert losses(tmp_path) == pytest.approx(losses(trained), rel=1e-4)
    run(
        "sample",
        "--model",
        trained,
        "--data",
        trained,
        "--num_samples=3",
        "--output",
        tmp_path,
        JAX_NUM_CPU_DEVICES="4",
    )
    expected = bpdiff.load_model(trained).sample(bpdiff.load_data(trained)[0], 3).samples
    assert relative_error(datasets(tmp_path / "posterior.h5")["samples"], expected) < 1e-4


def test_two_processes_survive_a_kill_and_hand_over_to_one(trained, tmp_path):
    def pair(through_slurm):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        words, address = ["train", *TINY, "--workdir", tmp_path], f"127.0.0.1:{port}"
        if not through_slurm:
            return [start(*words, "--coordinator", address, "--num_processes=2", f"--process_id={i}") for i in "01"]
        job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.1"}
        job |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": address}
        return [start(*words, SLURM_PROCID=i, SLURM_LOCALID=i, **job) for i in "01"]

    leader, other = pair(through_slurm=False)
    try:
        wait_for(tmp_path / FIRST_CHECKPOINT, leader)
        other.kill()
        assert "same command" in finish(leader, status=2)
    finally:
        leader.kill()
        finish(other, status=-9)
    assert "Resuming" in "".join(finish(process) for process in pair(through_slurm=True))
    assert losses(tmp_path) == pytest.approx(losses(trained), rel=1e-4)
    shutil.rmtree(tmp_path / "checkpoints/60")
    assert "Resuming from step 50" in run("train", *TINY, "--workdir", tmp_path)
    assert losses(tmp_path) == pytest.approx(losses(trained), rel=1e-4)


def test_a_work_directory_of_another_config_or_in_use_is_refused(trained, tmp_path, refused):
    refused("train", *TINY, "--config.train.seed=1", "--workdir", trained, saying=["train.seed is 0 there and 1 here"])
    with files.exclusive(tmp_path):
        assert "in use" in run("train", *TINY, "--workdir", tmp_path, status=2)


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        (["--config=squares:qick"], ["Did you mean 'quick'"]),
        (["--config=circles"], ["squares, triangles"]),
        (["--config=squares", "--config.train.steps=3"], ["train.num_steps"]),
        (["--config=squares", "--config.train.num_steps=1.5"], ["wrong type"]),
        (["--config=squares", "--config.train.num_steps=0"], ["whole number"]),
        (["--config=squares", "--config.acquisition.grid_size=32"], ["points per wavelength"]),
        (["--config=shepp_logan", "--config.train.augment=true"], ["symmetries"]),
        ([*TINY, "--config.train.batch_size=1000000000"], ["of memory", "smaller batch"]),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(tmp_path, refused, flags, saying):
    refused("train", *flags, "--workdir", tmp_path / "run", saying=saying)
    assert not (tmp_path / "run").exists()


def test_a_dry_run_of_the_paper_points_to_quick_and_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bpdiff.training.cost.matmul_rate", lambda: 1e11)  # a laptop's, on any machine
    assert main(["train", "--config=configs/triangles.py", "--dry_run", "--workdir", str(tmp_path / "run")]) == 0
    output = capsys.readouterr().out
    assert "parameters: 530095" in output and "memory" in output
    assert "days" in output and "triangles.py:quick" in output
    assert not (tmp_path / "run").exists()


def test_the_default_config_is_the_papers_recipe():
    run = load_run("configs/squares.py")
    rates = [float(learning_rate(run.train)(step)) for step in (0, 6562, 131250)]
    assert rates == pytest.approx([1e-5, 1e-3, 1e-8], rel=1e-3)
    assert (run.train.batch_size, run.train.ema_decay, run.data.num_train, run.data.num_test) == (16, 0.999, 21000, 500)
    assert float(learning_rate(load_run("squares:equinet").train)(2000)) == pytest.approx(5e-3)
    assert float(learning_rate(load_run("squares:switchnet").train)(4100)) == pytest.approx(1e-3 * 0.95**2)


@pytest.mark.parametrize("latent", ["equinet", "fbp"])
def test_augmented_pairs_are_solved_pairs(tmp_path, latent):
    method = build_method(load_run("squares", {"model.latent": latent}).model, SMALL_RING)
    media = bpdiff.random_media("squares", 3, grid_size=16)
    solved = in_memory("three", SMALL_RING, bpdiff.simulate(media, SMALL_RING), media)
    pairs = method.pairs(TrainingSet.of(solved), Batching(24, augment=True), tmp_path / "inputs.h5")
    pairs.fill_cache(False)
    inputs, moved = batch_of_step(pairs, 0)
    assert len({eta.tobytes() for eta in moved}) > 10
    assert relative_error(inputs, method.prepare(bpdiff.simulate(moved, SMALL_RING), SMALL_RING)) < 1e-3


def test_the_quick_model_trains_on_the_users_media_with_another_acquisition(tmp_path):
    np.save(tmp_path / "media.npy", bpdiff.random_media("shepp_logan", 20, grid_size=16))
    fields = ["data.media=media.npy", "acquisition.sources=5", "acquisition.frequencies=2", "train.augment=False"]
    run("train", "--config=squares:quick", *TINY[1:], *(f"--config.{field}" for field in fields), cwd=tmp_path)
    assert bpdiff.load_model(tmp_path / "runs/squares-quick").acquisition.data_shape == (1, 16, 5)
    assert "RRMSE" in run("sample", cwd=tmp_path)


@pytest.mark.parametrize("field", ["path", "media"])
def test_a_run_is_not_resumed_on_files_that_have_changed(tmp_path, refused, monkeypatch, field):
    def save(media):
        np.savez(
            tmp_path / "mine.npz", eta=media, **{"data": bpdiff.simulate(media, SMALL_RING)} if field == "path" else {}
        )

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "_starting_point", interrupt)
    save(media := 0.1 * bpdiff.random_media("squares", 12, grid_size=16))
    words = ["train", *TINY, f"--config.data.{field}={tmp_path / 'mine.npz'}", "--workdir", str(tmp_path / "run")]
    assert main(words) == 130
    save(media)  # the same values, in a new file
    assert main(words) == 130
    media[5, 8, 8] += 0.01
    save(media)
    refused(*words, saying=[f"behind data.{field}", "have changed"])

"""The compiled loop, the two ways in which pairs reach it, and the files that are written beside it."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import devices, nn
from bpdiff.io.measurements import in_memory
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.nn import backend
from bpdiff.nn.weights import named_weights
from bpdiff.training import checkpoints, cluster, feed, loop, step
from bpdiff.training.background import BackgroundWriter
from bpdiff.training.settings import TrainSettings
from tests.support import relative_error

RING = bpdiff.Acquisition(grid_size=8, frequencies=[1])
MEDIA = bpdiff.random_media("squares", 10, grid_size=8)
DATA = bpdiff.simulate(MEDIA, RING)
VARIED = {"augment": True, "noise": (0, 0.2)}


def smallest():
    return bpdiff.Regression(nn.Analytical(RING), nn.EquiNetHead(2, depth=1, rngs=nnx.Rngs(0)))


def train(settings=(), **arguments):
    usual = {"media": MEDIA, "data": DATA, "num_steps": 24, "batch_size": 4, "num_validation": 0}
    settings = VARIED | {"log_every": 8, "checkpoint_every": 8} | dict(settings)
    return bpdiff.train(smallest(), settings=settings, **usual | {"show_progress": False} | arguments)


def weights(model):
    return np.concatenate([values.ravel() for values in named_weights(model.method.networks).values()])


@pytest.fixture(scope="module")
def usual():
    return train()


def test_the_weights_do_not_depend_on_how_many_steps_a_call_takes(usual):
    np.testing.assert_array_equal(weights(train({"log_every": 1})), weights(usual))


def test_pairs_too_large_for_the_device_are_read_as_needed_and_give_the_same_weights(usual, monkeypatch, capsys):
    monkeypatch.setattr(devices, "free_memory", lambda: 1000)
    np.testing.assert_array_equal(weights(train(show_progress=True)), weights(usual))
    assert "read as they are needed" in "".join(capsys.readouterr())


def test_between_two_logs_the_host_fetches_nothing_and_makes_one_call(monkeypatch):
    events, make_loop, to_host = [], loop.make_loop, cluster.to_host

    def recording(*arguments):
        advance = make_loop(*arguments)
        return lambda state, first, count, supply: events.append(int(count)) or advance(state, first, count, supply)

    monkeypatch.setattr(loop, "make_loop", recording)
    monkeypatch.setattr(loop, "_CALL_SECONDS", 1e6)
    monkeypatch.setattr(cluster, "to_host", lambda tree: events.append("fetch") or to_host(tree))
    train()
    assert events[:9] == [1] * 8 + ["fetch"]  # the pace is not known before the first log
    assert [event for event in events[8:] if event != "fetch"] == [8, 8]


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_an_accelerators_loop_has_no_way_to_the_host_and_keeps_its_state_in_single_precision(precision):
    settings = TrainSettings(batch_size=4, precision=precision, **VARIED)
    method = bpdiff.BackProjectionDiffusion(nn.Analytical(RING), nn.ScoreCNN(2, width=8, depth=1, rngs=nnx.Rngs(0)))
    pairs = method.pairs(TrainingSet.of(in_memory("ten", RING, DATA, MEDIA)), Batching(4, **VARIED), None)
    method = method.replace(statistics=pairs.statistics())
    advance = feed.make_loop(step.make_step(method, settings, cluster.batch_mesh(4)), method, pairs, settings)
    with feed.feeding(pairs, settings, 0, lambda: 0, False) as source, backend.using(backend.ACCELERATOR):
        program = advance.lower(step.initial_state(method, settings), np.int32(0), np.int32(2), source.supply(0, 2))
    text = program.as_text()
    assert not any(word in text for word in ("callback", "outfeed", "infeed", "stablehlo.send", "stablehlo.recv"))
    convolutions = [line for line in text.splitlines() if "stablehlo.convolution" in line]
    assert convolutions and all(("bf16" in line) == (precision == "bfloat16") for line in convolutions)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(program.out_info)} == {"float32", "int32"}


def test_bfloat16_learns_what_single_precision_does(usual):
    rounded = train({"precision": "bfloat16"})
    assert 0 < relative_error(rounded.history["loss"], usual.history["loss"]) < 0.02


def test_a_network_whose_own_weights_are_in_bfloat16_trains():
    class Gain(nnx.Module):
        def __init__(self):
            self.gain = nnx.Param(jnp.zeros((), jnp.bfloat16))

        def __call__(self, noisy, c_noise, latent):
            return noisy + self.gain[...]

    sizes = {"num_steps": 8, "batch_size": 4, "num_validation": 0, "show_progress": False}
    model = bpdiff.train(bpdiff.Regression(nn.Analytical(RING), Gain()), media=MEDIA, data=DATA, **sizes)
    assert 0 < model.method.network.gain[...] < MEDIA.mean()


@pytest.mark.slow
def test_bfloat16_that_turns_the_loss_nan_is_named_and_loses_no_checkpoint(tmp_path):
    def overflowing(rng, media, data):
        seen.append(None)
        return media, data * (1e30 if len(seen) > 10 else 1)

    seen = []
    with pytest.raises(bpdiff.BpdiffError, match=r"step 11.*precision=float32 for bfloat16"):
        train({"precision": "bfloat16"}, transform=overflowing, workdir=tmp_path)
    assert checkpoints.saved_steps(tmp_path / "checkpoints") == [8]
    assert bpdiff.load_model(tmp_path).origin["step"] == 8


@pytest.mark.slow
def test_a_device_that_runs_out_of_memory_is_named_and_the_run_resumes(usual, tmp_path):
    def exhausted(progress):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")

    with pytest.raises(bpdiff.BpdiffError, match="ran out of memory"):
        train(workdir=tmp_path, callback=exhausted)
    assert checkpoints.saved_steps(tmp_path / "checkpoints") == [8]
    np.testing.assert_array_equal(weights(train(workdir=tmp_path)), weights(usual))


@pytest.mark.slow
def test_the_steps_go_on_while_a_checkpoint_is_written_and_the_newest_are_kept(tmp_path, monkeypatch):
    finished, save = threading.Event(), checkpoints.save_checkpoint

    def stalled(*arguments, **options):
        assert finished.wait(60), "the steps waited for the disk"
        save(*arguments, **options)

    monkeypatch.setattr(checkpoints, "save_checkpoint", stalled)
    train({"checkpoint_every": 2}, workdir=tmp_path, callback=lambda at: finished.set() if at.step == 24 else None)
    assert checkpoints.saved_steps(tmp_path / "checkpoints") == [20, 22, 24]
    assert bpdiff.load_model(tmp_path).origin["step"] == 24


def test_after_a_write_has_failed_no_other_begins():
    done, writer, may_fail = [], BackgroundWriter(most_waiting=3), threading.Event()
    writer.submit(lambda: may_fail.wait(60) and 1 / 0)
    writer.submit(lambda: done.append("later"))
    may_fail.set()
    with pytest.raises(ZeroDivisionError):
        writer.finish()
    assert not done

"""A researcher's own optimiser, transform, callback, method and training loop."""

import itertools
import json
import shutil

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from flax import nnx

import bpdiff
from bpdiff import metrics, nn
from bpdiff.io import orbax_trees
from bpdiff.io.measurements import in_memory
from bpdiff.methods.method import BoundNetwork
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.nn.weights import named_weights
from bpdiff.training.config import to_run
from tests.support import assert_same_arrays, batch_of_step, command, relative_error

pytestmark = pytest.mark.slow

RING = bpdiff.Acquisition(grid_size=8, frequencies=[1])
MEDIA = bpdiff.random_media("shepp_logan", 16, grid_size=8)
DATA = bpdiff.simulate(MEDIA, RING)
OFTEN = {"checkpoint_every": 4, "log_every": 2, "ema_decay": 0.5}


class Offset(nnx.Module):
    """A network of one weight, whose training can be followed by hand."""

    def __init__(self, latent_channels=0, *, rngs=None):
        self.value = nnx.Param(jnp.zeros(()))

    def __call__(self, noisy, c_noise, latent):
        return jnp.full_like(noisy, self.value[...])


class Median(bpdiff.Method):
    deterministic = True

    def losses(self, network, targets):
        return jnp.abs(network(targets.clean, targets.sigma) - targets.clean).mean((1, 2, 3))

    def sample(self, network, key, grid_size, sampler, guidance):
        return network(jnp.zeros((grid_size, grid_size, 1)), jnp.zeros(()))


def offset():
    return bpdiff.Regression(nn.Analytical(RING), Offset(), blur=0)


def train(method=None, **arguments):
    usual = {"media": MEDIA, "data": DATA, "num_steps": 12, "batch_size": 4, "num_validation": 0, "settings": OFTEN}
    return bpdiff.train(method or offset(), **usual | arguments, show_progress=False)


def weight(model):
    return float(model.method.network.value[...])


def brighter(rng, media, data):
    return media + rng.random(), data


def test_the_users_optimiser_takes_its_steps_on_the_transformed_batch():
    """Gradient descent at the rate 0.1 on (w − 3)² leaves 0.8 of the distance at each step."""
    model = train(
        optimizer=optax.sgd(0.1), transform=lambda rng, media, data: (0 * media + 3, data), settings={"ema_decay": 0}
    )
    assert weight(model) == pytest.approx(3 * (1 - 0.8**12), rel=1e-5)
    assert np.isnan(model.history["learning_rate"]).all()


@pytest.fixture(scope="module")
def own():
    return {
        "optimizer": optax.chain(optax.add_noise(0.01, 0.5, key=0), optax.adamw(0.1)),
        "transform": brighter,
        "settings": OFTEN | {"noise": 0.1},
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, own):
    folder = tmp_path_factory.mktemp("unbroken") / "runs [a]"  # a name that `glob` would take for a pattern
    train(workdir=folder, **own)
    return folder


def test_a_run_that_its_callback_stopped_resumes_exactly(own, unbroken, tmp_path):
    seen = []

    def watch(progress):
        seen.append((progress.step, progress.loss, weight(progress.model)))
        return np.int64(progress.step) == 6

    stopped = train(workdir=tmp_path / "[b]", callback=watch, **own)
    assert [step for step, _, _ in seen] == [2, 4, 6] and seen[-1][2] == weight(stopped) != seen[0][2]
    assert [loss for _, loss, _ in seen] == stopped.history["loss"].tolist()
    train(workdir=tmp_path / "[b]", callback=lambda progress: seen.append(progress) or 1, **own)  # 1 is not True
    assert [progress.step for progress in seen[3:]] == [8, 10, 12]
    assert_same_arrays(tmp_path / "[b]/model.h5", unbroken / "model.h5")


@pytest.mark.parametrize("faulty", ["callback", "transform"])
def test_an_exception_in_a_users_function_comes_through_and_keeps_the_checkpoint(own, unbroken, tmp_path, faulty):
    calls = itertools.count()

    def fail_late(*given):
        if next(calls) == 6:  # after the checkpoint of step 4, which may not have been written yet
            raise KeyError("mine")
        return brighter(*given) if faulty == "transform" else None

    with pytest.raises(KeyError, match="mine") as caught:
        train(workdir=tmp_path, **own | {faulty: fail_late, "num_steps": 24})
    assert caught.traceback[-1].name == "fail_late" and bpdiff.load_model(tmp_path, method=offset())
    resumed = train(workdir=tmp_path, **own, num_steps=24)
    np.testing.assert_array_equal(
        resumed.history["loss"][:6], bpdiff.load_model(unbroken, method=offset()).history["loss"]
    )


def test_a_finished_run_is_extended_and_its_model_is_kept(own, unbroken, tmp_path):
    train(workdir=tmp_path, **own, num_steps=8)
    first = (tmp_path / "model.h5").read_bytes()
    train(workdir=tmp_path, **own)
    assert_same_arrays(tmp_path / "model.h5", unbroken / "model.h5")
    assert (tmp_path / "model_step_8.h5").read_bytes() == first
    with pytest.raises(bpdiff.BpdiffError, match="num_steps is 12 there and 8 here"):
        train(workdir=tmp_path, **own, num_steps=8)


def test_an_extended_run_keeps_the_media_and_the_average_that_its_first_length_chose(tmp_path):
    for steps in (200, 400, 400):
        averaged = Median(nn.Analytical(RING), Offset(), blur=0)  # a `Regression` keeps no average
        model = train(averaged, media="squares", data=None, num_steps=steps, settings=None, workdir=tmp_path)
    begun = model.origin["run"]
    assert model.history["step"][-1] == 400 and begun["data"]["num_train"] == 50
    assert begun["train"]["ema_decay"] == pytest.approx(0.9)


def test_a_run_is_not_resumed_without_the_functions_that_it_began_with(own, unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    with pytest.raises(bpdiff.BpdiffError, match=r"own_functions is .*transform"):
        train(workdir=folder, **own | {"transform": None})


def test_a_checkpoint_that_cannot_be_read_back_stops_the_run_at_once(tmp_path, monkeypatch):
    restore = orbax_trees.restore
    monkeypatch.setattr(orbax_trees, "restore", lambda folder: restore(folder) | {"checksum": np.uint32(0)})
    with pytest.raises(bpdiff.BpdiffError, match=r"4 was written, but cannot be read back"):
        train(workdir=tmp_path)


@pytest.mark.parametrize("latent", [nn.Analytical, nn.FilteredBackProjection])
def test_the_noise_of_a_batch_is_fresh_and_has_the_papers_size(latent):
    method, solved = bpdiff.Regression(latent(RING), Offset()), in_memory("one", RING, DATA[:1], MEDIA[:1])
    pairs = method.pairs(TrainingSet.of(solved), Batching(64, noise=(0.2,)), None)
    pairs.fill_cache(False)
    first, again, second = (batch_of_step(pairs, step)[0] for step in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    expected = method.prepare(bpdiff.add_noise(np.repeat(DATA[:1], 64, 0), 0.2), RING).std(0).mean()
    assert first.std(0).mean() == pytest.approx(expected, rel=0.05) and not (first == second).any()


def test_the_levels_of_noise_have_the_stated_quantiles_in_any_place_of_the_batch():
    method, solved = bpdiff.Regression(nn.Analytical(RING), Offset()), in_memory("one", RING, DATA[:1], MEDIA[:1])
    noisy = batch_of_step(method.pairs(TrainingSet.of(solved), Batching(400, noise=(0.4, 0, 0, 0.1)), None), 0)[0]
    levels = ((noisy - DATA[0]) / solved.data_std()[:, None, None]).real.std((1, 2, 3))
    assert np.quantile(levels, [0.3, 1 / 2, 2 / 3, 5 / 6]) == pytest.approx([0, 0.05, 0.1, 0.25], rel=0.1)
    assert abs(np.corrcoef(levels, np.arange(400))[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ({"settings": {"augment": brighter}}, "transform="),
        ({"settings": {"augment": "no"}}, "wrong type"),
        ({"settings": {"warmup": None}}, "wrong type"),
        ({"settings": {"noise": -0.1}}, "0 or more"),
        ({"settings": {"noise": True}}, "wrong type"),
        ({"optimizer": optax.adam}, "optax.adamw"),
        ({"optimizer": "sgd"}, "Unknown train.optimizer"),
        ({"optimizer": optax.sgd(0.1), "learning_rate": 0.1}, "learning_rate would do nothing"),
        ({"callback": 3}, r"function of \(progress\)"),
        ({"transform": lambda rng, media, data: (data, media)}, r"Return \(media, data\)"),
        ({"transform": lambda rng, media, data: None}, "gave NoneType"),
        ({"transform": lambda rng, media, data: (media, np.nan * data)}, "data that the transform gave"),
        ({"method": bpdiff.GaussNewtonDiffusion(), "acquisition": RING, "transform": brighter}, "media alone"),
    ],
)
def test_what_would_be_ignored_or_misread_is_refused(arguments, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        train(**arguments)


def test_a_method_with_another_loss_learns_what_that_loss_asks_for(tmp_path):
    """The constant with the least absolute error is the median, and these media's mean is three times that."""
    media = np.full((16, 8, 8), 0.1, np.float32)
    media[np.arange(16), np.arange(16) % 8] = 1.7
    method = Median(nn.Analytical(RING), Offset(), blur=0, sharp=True)
    train(method, media=media, num_steps=200, learning_rate=0.02, settings=None).save(tmp_path / "median.h5")
    model = bpdiff.load_model(tmp_path / "median.h5", method=Median(nn.Analytical(RING), Offset()))
    np.testing.assert_allclose(model.sample(DATA[0]).samples, 0.1, atol=0.005)


def test_a_config_names_a_method_of_ones_own():
    fields = {"model.objective": Median, "model.network": Offset, "model.latent": "analytical"}
    config = bpdiff.make_config("", fields | {"model.settings": {"sharp": True}})
    model = train(config, acquisition=RING, num_steps=2)
    assert type(model.method) is Median and model.method.sharp and to_run(config).model.objective == "own"


def test_a_loss_that_is_not_one_number_an_image_is_refused():
    class Summed(Median):
        def losses(self, network, targets):
            return super().losses(network, targets).sum()

    with pytest.raises(bpdiff.BpdiffError, match="one loss for each image"):
        train(Summed(nn.Analytical(RING), Offset()))


def test_weights_from_a_loop_of_ones_own_become_a_model(tmp_path, capsys):
    method = bpdiff.Regression(nn.Analytical(RING), nn.EquiNetHead(2, depth=1, rngs=nnx.Rngs(0)))
    expected = method.network(jnp.zeros((2, 8, 8)), jnp.zeros(2), method.latent(DATA[:2]))
    model = bpdiff.Model.from_method(method, RING)
    method.network.head.bias[...] += 1  # the loop goes on, and the model keeps its copy
    model.save(tmp_path / "mine.h5")
    for one in (model, bpdiff.load_model(tmp_path / "mine.h5")):
        assert relative_error(one.sample(DATA[:2]).samples[:, 0], expected) < 1e-5
    command("info", tmp_path / "mine.h5")
    assert "trained: outside bpdiff" in capsys.readouterr().out


def test_media_give_such_a_model_their_statistics():
    method = bpdiff.BackProjectionDiffusion(nn.Analytical(RING), Offset())
    model = bpdiff.Model.from_method(method, media=MEDIA)
    variables, inputs = model.method.to_variables(MEDIA, DATA), model.method.normalised(DATA)
    assert np.abs(variables.mean(0)).max() < 1e-5 and variables.std() == pytest.approx(1, rel=1e-4)
    assert np.mean(np.abs(inputs) ** 2) == pytest.approx(2, rel=1e-4)
    np.testing.assert_allclose(model.normalisation(DATA[0]).offset, metrics.blur(MEDIA).mean(0), atol=1e-6)


def test_adjoint_flow_carries_the_back_projection_to_what_a_perfect_network_knows():
    """With u = m the flow is the straight line a + t (m − a), and the bridge has the variance t (1 − t) about it."""
    method, (start, medium) = bpdiff.AdjointFlow(nn.Analytical(RING), Offset()), MEDIA[:2, ..., None]
    np.testing.assert_allclose(
        method.sample(BoundNetwork(lambda x, t: medium, None, start), None, 8, None, None), medium, atol=1e-6
    )
    targets = method.targets(jnp.ones((4, 100, 100, 1)), jax.random.key(0), None)
    t, echo = targets[1], BoundNetwork(lambda x, t: x, None, jnp.full((4, 100, 100, 1), 3.0))
    np.testing.assert_allclose(method.losses(echo, targets), (2 * (1 - t)) ** 2 + t * (1 - t), rtol=0.05)


def test_adjoint_flow_starts_from_the_normalised_back_projection_of_the_lowest_frequency_whatever_its_latent():
    """A weak point scatterer has the back-projection J₀(ωr)²."""

    class Echo(nnx.Module):
        def __call__(self, image, time, latent):
            return image  # so that dx/dt = x − a, and the flow stays at its start

    ring, point = bpdiff.Acquisition(grid_size=24, frequencies=(1.5, 3)), np.zeros((24, 24))
    point[10, 14] = 1e-2
    model = bpdiff.Model.from_method(bpdiff.AdjointFlow(nn.EquiNet(ring, rngs=nnx.Rngs(0)), Echo()))
    y, x = np.indices(point.shape)
    expected = scipy.special.j0(2 * np.pi * 1.5 * np.hypot(y - 10, x - 14) / 23) ** 2
    start = model.sample_fn()(jax.random.key(0), bpdiff.simulate(point, ring))
    assert np.abs(start - (expected - expected.mean()) / expected.std()).max() < 0.1


def test_an_older_adjoint_flow_still_starts_from_its_latent(tmp_path):
    network = nn.UNet(2 * len(RING.frequencies), width=8, rngs=nnx.Rngs(0))
    bpdiff.Model.from_method(bpdiff.AdjointFlow(nn.Analytical(RING), network)).save(tmp_path)
    assert not bpdiff.load_model(tmp_path).method.learned_start
    with h5py.File(tmp_path / "model.h5", "r+") as file:
        file.attrs["format_version"] = 12
    method, latent = bpdiff.load_model(tmp_path).method, MEDIA[0, ..., None] * [1, 2]
    np.testing.assert_allclose(
        method.sample(BoundNetwork(lambda x, t: x, latent), None, 8, None, None), latent[..., :1]
    )


def test_adjoint_flow_trains_from_a_config_and_opens_by_its_name(tmp_path, capsys):
    sizes = {"model.width": 8, "model.depth": 1, "data.family": "shepp_logan"}
    config = bpdiff.make_config("adjoint_flow", sizes | {"model.latent": "analytical", "model.network": "unet"})
    model = train(config, acquisition=RING, workdir=tmp_path, num_steps=60, learning_rate=0.01)
    assert model.history["loss"][-3:].mean() < 0.8 * model.history["loss"][:3].mean()
    opened = bpdiff.load_model(tmp_path)
    assert type(opened.method) is bpdiff.AdjointFlow and opened.sample(DATA[0], 4).samples.shape == (1, 8, 8)
    assert jax.tree.all(jax.tree.map(np.array_equal, *(named_weights(m.method.networks) for m in (model, opened))))
    assert json.loads((tmp_path / "config.json").read_text())["model"]["objective"] == "adjoint_flow"
    command("info", tmp_path)
    assert "method: AdjointFlow" in capsys.readouterr().out

"""The models inside the package, and the training that makes them."""

import functools
import json
import sys
import warnings

import numpy as np
import pytest
from flax import nnx

import bpdiff
from benchmarks.renew import STAGES
from bpdiff.diffusion.samplers import SAMPLERS
from bpdiff.media.blur import blur
from bpdiff.methods.architecture import Architecture
from bpdiff.methods.gauss_newton.denoiser import Unrolled
from bpdiff.metrics.pointwise import coverage, rrmse
from bpdiff.models.drawing import sample_part
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.shipped import SHIPPED
from bpdiff.physics.green.finite_differences import Green
from bpdiff.training.config import load_run
from bpdiff.training.settings import TrainSettings
from tests.support import ROOT, SMALL_RING, command, datasets, overrides, run

FAMILIES = ("squares", "triangles", "shepp_logan")
ON_THE_RING = (*FAMILIES, "mixed")  # on the paper's ring
CALIBRATED = dict.fromkeys(("squares", "shepp_logan"), frozenset({"multistep", "ancestral", "euler_maruyama"}))
CALIBRATED |= {"triangles": {"multistep", "ancestral"}, "mixed": {"multistep"}, "general": {"multistep"}}


@pytest.fixture(scope="module")
def models():
    return {name: bpdiff.load_model(name) for name in SHIPPED}


@functools.cache
def measured(family):
    """Three media, and their evidence with no noise and with 20%.

    The models' errors have a long tail, so the tests judge the median medium. The first media are hard ones.
    """
    eta, examine = bpdiff.random_media(family, 3, seed=5), bpdiff.GaussNewtonDiffusion().examine
    exact = bpdiff.simulate(eta, order=6)
    noisy = np.stack([bpdiff.add_noise(data, 0.2) for data in exact])
    return eta, [examine(data, bpdiff.Acquisition()) for data in (exact, noisy)]


def drawn(model, examined, *options, **named):
    sampling = SamplingOptions(*options, **named).resolved(model)
    return np.stack([draw.samples for draw in model.method.draw_from(examined, sampling)])


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_small_and_is_what_its_documented_command_trains(models, name):
    assert (ROOT / f"bpdiff/models/weights/{name}.h5").stat().st_size < 5e6
    origin, documented = models[name].origin, load_run(*STAGES[name][-1])
    assert origin["step"] == documented.train.num_steps and TrainSettings(**origin["run"]["train"]) == documented.train
    assert Architecture(**origin["run"]["model"]) == documented.model and origin["family"] == documented.data.family


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_model_is_accurate_and_its_error_bars_hold(models, family):
    eta, evidence = measured(family)
    truth = blur(eta, 0.5)
    exact, noisy = (drawn(models[family], inputs, 8) for inputs in evidence)
    assert np.median(rrmse(exact, truth)) < 0.02
    assert (rrmse(noisy, truth) < rrmse(blur(np.stack([one.fit.eta for one in evidence[1]]), 0.5), truth)).all()
    assert min(np.median(coverage(samples, truth)) for samples in (exact, noisy)) > 0.75
    assert (noisy.std(1).mean((1, 2)) > exact.std(1).mean((1, 2))).all()


@pytest.mark.parametrize(
    ("family", "bound"),
    [
        ("squares", 0.07),
        pytest.param("triangles", 0.02, marks=pytest.mark.slow),
        pytest.param("shepp_logan", 0.03, marks=pytest.mark.slow),
    ],
)
def test_the_papers_method_recovers_its_family_without_solving_the_wave_equation(models, monkeypatch, family, bound):
    eta = bpdiff.random_media(family, 7, seed=5)
    data = bpdiff.simulate(eta, order=6)
    monkeypatch.delattr(Green, "apply")
    monkeypatch.delattr(Green, "matrix")
    model = models[f"{family}_equinet_cnn"]  # `sample` draws these, and then solves once to check their mean
    samples = sample_part(model, data, model.acquisition, SamplingOptions(3), 0).samples
    assert np.median(rrmse(samples, blur(eta, 0.5))) < bound and np.median(coverage(samples, blur(eta, 0.5))) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_papers_method_holds_in_strong_noise_and_warns_of_more_than_it_has_seen(models, family):
    model, eta = models[f"{family}_equinet_cnn"], bpdiff.random_media(family, 7, seed=5)
    exact, std = bpdiff.simulate(eta, order=6), model.method.statistics.input_std
    strong, stronger = (bpdiff.add_noise(exact, level, std=std) for level in (0.4, 0.8))
    posterior = sample_part(model, strong, model.acquisition, SamplingOptions(3), 0)
    assert np.median(rrmse(posterior.samples, blur(eta, 0.5))) < 0.1
    assert np.median(coverage(posterior.samples, blur(eta, 0.5))) > 0.8
    assert not any(draw.warnings for draw in posterior.draws)
    with pytest.warns(UserWarning, match="more noise than the 48%"):
        assert not model.sample(stronger[0], 3).trusted


@pytest.mark.slow
@pytest.mark.parametrize("name", ["triangles", "mixed"])
def test_a_lone_small_triangle_without_noise_is_recovered(models, name):
    eta = np.zeros((80, 80), np.float32)
    eta[30:33, 44:47] = 0.2 * np.tri(3)
    assert rrmse(models[name].sample(bpdiff.simulate(eta, order=6), 2).samples, blur(eta, 0.5)).max() < 0.01


@pytest.mark.slow
def test_triangles_warns_of_a_contrast_that_is_nearly_its_own(models):
    eta = np.zeros((80, 80), np.float32)
    eta[20:30, 30:40] = eta[50:60, 44:54] = 0.2 * np.tri(10)
    own, other = (bpdiff.add_noise(bpdiff.simulate(factor * eta, order=6), 0.1) for factor in (1, 1.05))
    with warnings.catch_warnings(action="error", category=UserWarning):
        models["triangles"].sample(own, 2)
    with pytest.warns(UserWarning, match="1.05 times the contrast"):
        models["triangles"].sample(other, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_RING)
def test_other_families_raise_the_alarm_and_noise_does_not(models, name):
    for family in FAMILIES:
        _, evidence = measured(family)
        exact, noisy = (
            models[name].method.familiarity.distance([one.evidence for one in inputs]) > 1 for inputs in evidence
        )
        assert (exact == noisy).all()
        assert exact.sum() <= (name == family) if name in (family, "mixed") else exact.all()


@pytest.mark.slow
def test_sample_shows_a_fresh_medium_and_warns_of_a_foreign_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # left by the tests of notebooks, it means live bars
    command("sample", "--output=out")
    printed, stored = capsys.readouterr(), datasets(tmp_path / "out/posterior.h5")
    assert "shipped model squares" in printed.out and (tmp_path / "out/posterior_0.png").exists()
    assert "method: Gauss–Newton diffusion, which is not the paper's" in printed.out
    # A slow machine logs its progress, and there must be nothing else.
    assert all(line.startswith("Sampling: ") for line in printed.err.splitlines())
    assert stored["misfit"].max() < 0.05 and stored["novelty"] < 0.3
    np.save("other.npy", bpdiff.simulate(bpdiff.random_media("triangles", 1)))
    command("sample", "--model=squares", "--data=other.npy", "--output=other")
    assert "--model general" in capsys.readouterr().err and datasets(tmp_path / "other/posterior.h5")["novelty"] > 0.3


@pytest.mark.slow
def test_fewer_views_give_wider_error_bars_on_any_grid(models):
    eta, spreads = bpdiff.random_media("shepp_logan", 1, grid_size=42)[0], []
    for sources in (42, 4):
        rig = bpdiff.Acquisition(grid_size=42, frequencies=(1.25, 2.5, 5), sources=sources)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            posterior = models["general"].sample(
                bpdiff.add_noise(bpdiff.simulate(eta, rig, order=6), 0.05), acquisition=rig
            )
        assert coverage(posterior.samples, blur(eta, 0.5)) > 0.6
        spreads.append(posterior.std.mean())
    assert spreads[1] > 1.5 * spreads[0]


@pytest.mark.slow
def test_an_uncalibrated_model_says_so_at_each_use():
    ring = bpdiff.Acquisition(grid_size=8, frequencies=[1])
    data = bpdiff.simulate(bpdiff.random_media("squares", 1, grid_size=8), ring)
    method = bpdiff.GaussNewtonDiffusion(Unrolled(width=8, depth=1, rngs=nnx.Rngs(0)))
    with pytest.warns(UserWarning, match="not calibrated"):
        model = bpdiff.train(method, media="squares", acquisition=ring, num_steps=1, batch_size=1, num_validation=0)
    for _ in range(2):
        with pytest.warns(UserWarning, match="not calibrated"):
            model.sample(data, 2)


def test_error_bars_are_promised_only_for_the_samplers_that_they_were_fitted_for(models):
    def caveats(model, **options):
        return model.method.caveats(SamplingOptions(**options).resolved(model))

    for name in (*ON_THE_RING, "general"):
        model = models[name]
        assert {sampler for sampler in SAMPLERS if not caveats(model, sampler=sampler)} == CALIBRATED[name]
        assert "may not hold" in caveats(model, num_steps=3)[0]
        assert "for a blur of 0.5" in caveats(model, blur=0)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "count"), [("ancestral", 4), ("euler_maruyama", 2)])
def test_the_other_samplers_have_honest_error_bars(models, sampler, count):
    eta, evidence = measured("shepp_logan")
    for inputs in evidence:
        samples = drawn(models["shepp_logan"], inputs, count, sampler=sampler)
        assert np.median(coverage(samples, blur(eta, 0.5))) == pytest.approx(0.9, abs=0.05)


def test_the_general_mixture_has_both_signs_and_stays_physical():
    media = bpdiff.random_media("general", 200, grid_size=40)
    assert -0.71 < media.min() < -0.5 and 2 < media.max() <= 2.5 and media.any((1, 2)).all()


@pytest.mark.slow
def test_training_needs_no_solved_pairs_and_ends_with_calibration(tmp_path):
    sizes = overrides(
        acquisition={"grid_size": 16, "frequencies": (0.5, 1, 2)},
        data={"num_validation": 3, "num_test": 2},
        model={"width": 8, "depth": 1, "settings": {"calibrated_samplers": ["multistep", "leap"], "solved_pairs": 2}},
        train={"num_steps": 60, "batch_size": 4, "log_every": 20},
    )
    run("train", "--config=continuous:quick", *sizes, "--workdir", tmp_path / "run")
    losses = np.genfromtxt(tmp_path / "run/metrics.csv", delimiter=",", names=True)["loss"]
    assert losses[-1] < losses[0] and not (tmp_path / "run/data/train").exists()
    model = bpdiff.load_model(tmp_path / "run")
    assert (
        set(model.method.calibrations) == {"multistep", "leap"}
        and model.method.familiarity
        and model.acquisition == SMALL_RING
    )
    command(
        "evaluate", "--model", tmp_path / "run", "--num_samples=4", "--skip_misfit", "--output", tmp_path / "scores"
    )
    assert json.loads((tmp_path / "scores/metrics.json").read_text())["coverage"] > 0.3
    assert (tmp_path / "scores/calibration.png").exists()

"""Programs written against a release keep working, and the files that it wrote keep opening.

The expectations here and the files in `stored/` only ever grow. A new format version gets a new folder there.
"""

import dataclasses
import functools
import inspect
import json
import operator
import shutil

import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff.cli import build_parser, main
from bpdiff.media.families import family_views
from bpdiff.training.config import load_run
from bpdiff.training.job import Job
from bpdiff.training.workdir import as_begun, require_own
from tests.support import ROOT, datasets, overrides

STORED = ROOT / "tests/stored"
STORED_CONFIGS = {
    "v1": [
        "--config=squares",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"width": 8, "depth": 1},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
    "v2": [
        "--config=squares:gauss_newton",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1, "time_convention": "exp(+iwt)", "length_unit": "m"},
            data={"num_validation": 2, "num_test": 1},
            model={"width": 8, "depth": 1},
            train={"num_steps": 2, "batch_size": 2},
        ),
        f"--config.acquisition.mask={(1 - np.eye(8)).astype(bool).tolist()}",
    ],
    "v3": [
        "--config=squares",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"latent": "equinet", "network": "cnn", "width": 8, "depth": 1, "fast_start": True},
            train={"num_steps": 2, "batch_size": 2, "optimizer": "muon", "learning_rate": 8e-3, "latent_rate": 0.3},
        ),
    ],
    "v3_calibrated": [
        "--config=squares:gauss_newton",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_validation": 2, "num_test": 1},
            model={"width": 8, "depth": 1, "settings": {"calibrated_samplers": ["multistep", "ancestral"]}},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
    "v4": [
        "--config=squares",
        *overrides(
            acquisition={
                "grid_size": 8,
                "frequencies": (0.5, 1),
                "wave_speed": (1, 1.1),
                "attenuation": (0.1, 0.2),
                "loss_exponent": -1,
                "centre": (0.1, 0),
                "sources": 2,
            },
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"latent": "fbp", "network": "cnn", "width": 8, "depth": 1},
            train={"num_steps": 2, "batch_size": 2},
        ),
        "--config.acquisition.receivers=[[[1, -0.5], [1, 0], [1, 0.5]], [[-1, 0.5], [-1, 0], [-1, -0.5]]]",
    ],
    "v5": [
        "--config=continuous",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_validation": 2, "num_test": 1, "solver": "sparse_lu"},
            model={"width": 8, "depth": 1, "settings": {"calibrated_samplers": ["ancestral"]}},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
    "v6": [
        "--config=triangles:gauss_newton,polish",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_validation": 2, "num_test": 1},
            model={"width": 8, "depth": 1, "settings": {"calibrated_samplers": ["ancestral"], "random_views": True}},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
    "v7": [
        "--config=triangles:fast",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1},
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"width": 8, "depth": 2, "network_options": {"patches": True, "coarser_grids": 1}},
            train={"num_steps": 2, "batch_size": 2, "crop": 4, "noise": 0.1},
        ),
    ],
    "v8": [
        "--config=squares",
        *overrides(
            acquisition={
                "grid_size": 8,
                "frequencies": (2e8, 4e8),
                "width": 0.1,
                "permittivity": 25,
                "conductivity": 1,
            },
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"width": 8, "depth": 1},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
    "v9": [
        "--config=squares",
        *overrides(
            acquisition={"grid_size": 8, "frequencies": 1, "polarisation": "TE"},
            data={"num_train": 4, "num_validation": 0, "num_test": 1},
            model={"width": 8, "depth": 1},
            train={"num_steps": 2, "batch_size": 2},
        ),
    ],
}
STORED_CONFIGS["v10"] = [
    "--config=cells",
    *overrides(
        acquisition={"grid_size": 8, "frequencies": 1, "sources": 8, "receivers": 8},
        model={"width": 8, "depth": 1},
        train={"num_steps": 2, "batch_size": 2},
    ),
]
STORED_CONFIGS["v11"] = [
    "--config=squares",
    *overrides(
        acquisition={"grid_size": 8, "frequencies": 1, "polarisation": "TE", "time_convention": "exp(-iwt)"},
        data={"num_train": 4, "num_validation": 0, "num_test": 1},
        model={"width": 8, "depth": 1},
        train={"num_steps": 2, "batch_size": 2},
    ),
]
each_version = pytest.mark.parametrize("version", STORED_CONFIGS)

# Parameters in order, "*" before the keyword-only ones, and defaults after "=".
SIGNATURES = {
    "Acquisition": "* frequencies=(2.5,5.0,10.0) grid_size=80 sources=None receivers=None source_kind='plane' "
    "receiver_kind='point' width=1.0 wave_speed=1.0 mask=None time_convention='exp(-iwt)' length_unit=''",
    "Born": "acquisition=None * background=None order=8",
    "Born.adjoint": "self data",
    "Model.sample": "self data num_samples=16 seed=0 * num_steps=None sampler=None acquisition=None",
    "Posterior.plot": "self truth=None * index=0 ax=None",
    "Reconstruction.plot": "self truth=None * index=0 ax=None",
    "add_noise": "data level * seed=0 std=None",
    "forward_map": "acquisition=None * order=8",
    "invert": "data acquisition=None * method bounds=None",
    "load_data": "path * split='test' num_media=None geometry=None width=None grid_size=None frequencies=None",
    "load_model": "path",
    "make_config": "variants='' fields=None own=None",
    "random_media": "family count * grid_size=80 seed=0",
    "simulate": "eta acquisition=None * solver='auto' order=8",
}
ADDED_WITH_VERSION_3 = {
    "BackProjectionDiffusion": "latent network * blur=0.5",
    "Born.adjoint": "self data * absorption=False",
    "GaussNewtonDiffusion": "network=None * blur=0.5 any_acquisition=False settings=None rngs=None",
    "GaussNewtonSettings": "solver_error=0.006 probes=8 unit_share=0.05 noiseless_share=0.3 noise_range=(0.01,3.0) "
    "random_acquisition_share=0.4 calibration_media=24 calibration_noise=0.2 "
    "calibrated_samplers=('multistep','ancestral','euler_maruyama')",
    "Regression": "latent network * blur=0.5",
    "calibrate": "total acquisition incident=None",
    "Model.denoiser": "self data * acquisition=None",
    "Model.latent": "self data * acquisition=None",
    "Model.normalisation": "self data * acquisition=None",
    "Model.sample": "self data * guidance=None",
    "Model.save": "self path * overwrite=False",
    "evaluate": "model data eta * num_samples=4 seed=0 num_steps=None sampler=None guidance=None acquisition=None "
    "misfit=True",
    "load_model": "path * method=None",
    "total_field": "eta acquisition=None * solver='auto' order=8",
    "train": "method * media=None data=None acquisition=None num_steps=None batch_size=None learning_rate=None "
    "seed=None num_media=None num_validation=None settings=None workdir=None initial=None show_progress=True",
    **{f"nn.{name}": "acquisition * rngs=None" for name in ("Analytical", "FilteredBackProjection", "RawData")},
    **{f"nn.{name}": "acquisition * rngs" for name in ("BEquiNet", "SwitchNet", "WideBNet")},
    "nn.EquiNet": "acquisition * init='uniform' gain=1.0 rngs",
    "nn.EquiNetHead": "latent_channels * depth=16 rngs",
    "nn.FiLM": "embedding_width channels * rngs",
    "nn.FourierEmbedding": "width * highest_frequency=20000.0 rngs",
    "nn.ScoreCNN": "latent_channels * width=96 depth=8 latent_norm='auto' embedding_frequency=20000.0 "
    "medium_channels=1 rngs",
    "nn.SwitchNetHead": "latent_channels * grid_size=80 width=18 rngs",
    "nn.UNet": "latent_channels * width=32 depth=1 rngs",
    "nn.UViT": "latent_channels * grid_size=80 width=128 depth=4 latent_norm='auto' rngs",
    "nn.WideBNetHead": "latent_channels * rngs",
    "diffusion.Ancestral": "num_steps=16 last_level=0.01",
    "diffusion.EulerMaruyama": "num_steps=256 last_level=0.001",
    "diffusion.Multistep": "num_steps=12 last_level=0.01 extrapolation=0.4 closing_call=True",
    "diffusion.Sampler.step": "self x denoised sigma following noise",
    "diffusion.denoising_loss": "denoise clean sigma noise",
    "diffusion.precondition": "network",
    "diffusion.score": "denoise",
    "diffusion.sigma_at": "t",
    "diffusion.time_at": "sigma",
    "diffusion.training_levels": "key count",
    "metrics.blur": "eta pixels=0.5",
    "metrics.coverage": "samples truth level=0.9",
    "metrics.crps": "samples truth unbiased=False",
    "metrics.melr": "samples truth",
    "metrics.relative_misfit": "predicted data",
    "metrics.rrmse": "samples truth",
    "metrics.sinkhorn_cost": "first second",
    "metrics.sinkhorn_divergence": "first second",
    "metrics.spread": "samples",
}
ADDED_WITH_VERSION_4 = {
    "Acquisition": "* attenuation=0.0 loss_exponent=None centre=(0.0,0.0)",
    "Gains": "frequency receiver source radius wave_speed receiver_offset axis_offset",
    "Model.sample": "self data * absorption=None self_calibrate=None background=None",
    "invert": "data * method absorption=None self_calibrate=None background=None",
}
ADDED_WITH_VERSION_5 = {
    "GaussNewtonSettings": "* solved_pairs=0 solved_share=0.4",
    "Interval": "mean low high",
    "Posterior.mean_over": "self region level=0.9 * absorption=False",
    "diffusion.Leap": "num_steps=9 last_level=0.01 extrapolation=0.4 closing_call=True second_level=3.5",
    "forward_map": "acquisition=None * solver='auto'",
    "physics_guidance": "model data * strength=1.0 acquisition=None",
}
ADDED_WITH_VERSION_6 = {"GaussNewtonSettings": "* random_views=False"}
ADDED_WITH_VERSION_7 = {
    "AdjointFlow": "latent network blur=0.5 * sharp=False",
    "BackProjectionDiffusion": "latent network * sharp=False weighted=True random_turns=False random_shifts=False",
    "Comparison.plot": "self * index=0 zoom=None",
    "Comparison.to_csv": "self path=None * overwrite=False",
    "Comparison.to_latex": "self path=None * overwrite=False",
    "Method": "latent network blur=0.5 * sharp=False",
    "Method.denoiser": "self network",
    "Method.losses": "self network targets",
    "Method.normalised": "self conditions",
    "Method.sample": "self network key grid_size sampler guidance",
    "Method.targets": "self clean key levels",
    "Method.to_variables": "self media conditions",
    "Model.from_method": "method acquisition=None * media=None data=None",
    "compare": "methods data eta * acquisition=None num_samples=4 seed=0 blur=0.5",
    "from_traces": "traces acquisition * time_step start=0.0 gate=None taper=0.2",
    "nn.ScoreCNN": "latent_channels * plain=False coarser_grids=0 patches=False gated=False rngs",
    "nn.UViT": "latent_channels * embedding_frequency=20000.0 gated=False rngs",
    "train": "method * optimizer=None transform=None callback=None",
}
ADDED_WITH_VERSION_8 = {
    "Acquisition": "* permittivity=None conductivity=0.0",
    "Posterior.mean_over": "self region * quantity=None",
    "calibrate": "total acquisition * background=None",
    "load_data": "path * background=None",
}
ADDED_WITH_THE_INVERSE_PROBLEM = {
    "Fault": "kind role antennas",
    "InverseProblem": "data acquisition=None * noise=None solver='jax'",
    "InverseProblem.chi_square": "self eta",
    "InverseProblem.linearised": "self eta",
    "InverseProblem.log_likelihood": "self eta",
    "InversionSettings": "* solver_error=0.02 price=1.8 max_hypotheses=24 max_steps=10 tolerance=0.04",
    "LinearisedProblem.hessian": "self change",
    "LinearisedProblem.prox": "self image variance",
    "Reconstruction.plot_residual": "self * index=0 ax=None",
    "invert": "data * method noise=None regulariser=None callback=None settings=None",
    "regularisers.Tikhonov": "weight=100.0",
    "regularisers.TotalVariation": "weight=1.0",
}
ADDED_WITH_VERSION_9 = {
    "Acquisition": "* polarisation='TM'",
    "Born": "acquisition=None * density=None",
    "Born.__call__": "self eta density=None",
    "Born.density_adjoint": "self data",
    "InverseProblem": "data * density=None",
    "InverseProblem.chi_square": "self eta density=None",
    "InverseProblem.linearised": "self eta density=None",
    "InverseProblem.log_likelihood": "self eta density=None",
    "Model.sample": "self data * density=None",
    "forward_map": "acquisition=None * density=None",
    "invert": "data * method density=None",
    "simulate": "eta * density=None",
    "total_field": "eta * density=None",
}
ADDED_WITH_VERSION_10 = {
    "DiffusionPrior": "network=None * blur=0.0 rngs=None",
    "Model.calibrated_on": "self media data * acquisition=None num_samples=16 seed=0 num_steps=None sampler=None "
    "blur=None",
    "Model.denoiser": "self data=None",
    "Model.generate": "self count=4 seed=0 * grid_size=None",
    "Model.prox": "self image step",
    "Model.sample": "self data * noise=None blur=None",
    "Posterior.chi_square_of": "self eta",
    "Posterior.interval": "self level=0.9",
    "diffusion.DAPS": "* num_steps=50 prior_steps=3",
    "diffusion.DPS": "* num_steps=300 weight=0.05",
    "diffusion.DiffPIR": "* num_steps=100 prior_weight=0.3 fresh_noise=1.0",
    "diffusion.GaussianLikelihood.draw": "self image variance noises iterations",
    "diffusion.GaussianLikelihood.of": "operator data shape",
    "diffusion.GaussianLikelihood.prox": "self image variance iterations",
    "diffusion.Langevin": "* num_steps=100 first_level=5.0 last_level=0.02 linearisations=2 iterations=4",
    "diffusion.PosteriorSampler.step": "self denoise likelihood x rung",
    "diffusion.SplitGibbs": "* num_steps=40 prior_steps=5",
    "evaluate": "model data eta * blur=None",
    "metrics.ranks": "samples truth seed=0",
    "metrics.tarp": "samples truth references=None seed=0",
}
ADDED_WITH_VERSION_11 = {
    "from_traces": "traces acquisition * time_step carrier=None",
    "simulate": "eta * refinement=None",
    "total_field": "eta * refinement=None",
}
IMAGING = "geometry width grid_size frequencies"
DATA = f"data split num_media noise seed output overwrite {IMAGING}"
FLAGS = {
    "simulate": "media output overwrite config frequencies order solver noise seed geometry",
    "generate": "config output shard",
    "train": "config workdir dry_run coordinator num_processes process_id",
    "sample": f"model num_samples sampler num_steps {DATA}",
    "evaluate": f"model num_samples sampler num_steps skip_misfit {DATA}",
    "invert": f"method bounds {DATA}",
    "import": "statistics data frequencies family output overwrite",
    "info": f"layout overwrite {IMAGING}",
    "experiment": "preset workdir model num_media num_samples mri dry_run",
}
ADDED_FLAGS = {"train": "initial", "sample": "config blur", "evaluate": "config blur", "check": "help"}
ADDED_FLAGS |= {"compare": f"num_samples blur {DATA}", "simulate": "density refinement"}
UNKNOWNS = dict.fromkeys(["sample", "invert"], "absorption self_calibrate background density")


@pytest.mark.parametrize(
    ("name", "promised"),
    [
        *SIGNATURES.items(),
        *ADDED_WITH_VERSION_3.items(),
        *ADDED_WITH_VERSION_4.items(),
        *ADDED_WITH_VERSION_5.items(),
        *ADDED_WITH_VERSION_6.items(),
        *ADDED_WITH_VERSION_7.items(),
        *ADDED_WITH_VERSION_8.items(),
        *ADDED_WITH_THE_INVERSE_PROBLEM.items(),
        *ADDED_WITH_VERSION_9.items(),
        *ADDED_WITH_VERSION_10.items(),
        *ADDED_WITH_VERSION_11.items(),
    ],
)
def test_public_signatures_only_gain_optional_parameters(name, promised):
    target = operator.attrgetter(name)(bpdiff)
    if isinstance(target, type) and issubclass(target, nnx.Module):  # its metaclass hides the signature
        target = functools.partial(target.__init__, None)
    parameters = inspect.signature(target).parameters.values()
    now = [p.name if p.default is p.empty else f"{p.name}={p.default!r}".replace(" ", "") for p in parameters]
    positional, _, keywords = (part.split() for part in promised.partition("*"))
    now = [name if (name := one.partition("=")[0]) in positional + keywords else one for one in now]  # now optional
    assert now[: len(positional)] == positional and set(keywords) <= set(now)
    assert all("=" in added for added in set(now) - set(promised.split()))


@pytest.mark.parametrize(("command", "promised"), [*FLAGS.items(), *ADDED_FLAGS.items(), *UNKNOWNS.items()])
def test_no_flag_disappears(command, promised, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    assert {f"--{flag}" for flag in promised.split()} <= set(capsys.readouterr().out.split())


def test_every_shipped_config_loads_with_and_without_quick():
    for name in ("squares", "triangles", "shepp_logan", "mixed", "mri", "general", "continuous", "cells"):
        assert load_run(name).data.family == load_run(f"{name}:quick").data.family == name


@pytest.mark.slow
@pytest.mark.parametrize("version", [version for version in STORED_CONFIGS if version != "v10"])  # a prior has no data
def test_a_stored_model_and_data_set_give_the_stored_posterior(version):
    data, acquisition, media = bpdiff.load_data(STORED / version / "run")
    order = 6 if version in ("v2", "v3_calibrated", "v6") else 8
    if version == "v5":  # its media lie off the grid
        media = family_views("continuous", 8, 0, "test", 0).scatterer[None]
    refinement = None if version == "v11" else 1
    np.testing.assert_allclose(bpdiff.simulate(media, acquisition, order=order, refinement=refinement), data, atol=1e-5)
    posterior = bpdiff.load_model(STORED / version / "run").sample(data, 2, num_steps=4, sampler="ancestral")
    stored = datasets(STORED / version / "posterior.h5")
    np.testing.assert_allclose(posterior.samples, stored["samples"], atol=2e-3)
    if version == "v8":  # its stored novelty took a part of the residual for noise, though the data have none
        whole = np.linalg.norm(stored["misfit"] * np.linalg.norm(data, axis=(-2, -1))) / np.linalg.norm(data)
        np.testing.assert_allclose(posterior.novelty, whole, rtol=0.01)
    elif version != "v1":
        np.testing.assert_allclose(posterior.novelty, stored["novelty"], rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:These samples differ")
def test_a_stored_prior_gives_the_stored_posterior_and_its_conformal_intervals():
    posterior = bpdiff.load_model(STORED / "v10/calibrated.h5").sample(np.load(STORED / "v10/data.npy"), 2, num_steps=4)
    stored = datasets(STORED / "v10/posterior.h5")
    np.testing.assert_allclose(posterior.samples, stored["samples"], atol=2e-4)
    np.testing.assert_allclose(posterior.interval(), (stored["low"], stored["high"]), atol=2e-3)


@pytest.mark.slow
@each_version
def test_a_stored_checkpoint_gives_the_stored_model(version, tmp_path, monkeypatch):
    # The weights are compared and not the calibration, so one sampler, which is compiled once, stands for all.
    calibrate = bpdiff.GaussNewtonDiffusion.calibrate
    monkeypatch.setattr(
        bpdiff.GaussNewtonDiffusion,
        "calibrate",
        lambda self, _, *rest: calibrate(self, bpdiff.diffusion.Multistep(), *rest),
    )
    folder = shutil.copytree(STORED / version / "run", tmp_path / "run")
    (folder / "model.h5").unlink()
    assert main(["train", *STORED_CONFIGS[version], "--workdir", str(folder)]) == 0
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["2"]
    restored = datasets(folder / "model.h5")
    for name, values in datasets(STORED / version / "run/model.h5").items():
        np.testing.assert_array_equal(restored[name], values)


@each_version
@pytest.mark.parametrize(("name", "fact"), [("posterior.h5", "(1, 2, 8, 8)"), ("reconstruction.h5", "eta: (1, 8, 8)")])
def test_stored_results_open(version, name, fact, capsys):
    assert main(["info", str(STORED / version / name)]) == 0 and fact in capsys.readouterr().out


def test_a_field_that_an_older_version_lacked_cannot_change_unnoticed(tmp_path, refused):
    folder = shutil.copytree(STORED / "v3/run", tmp_path / "run")
    words = [*STORED_CONFIGS["v3"], "--config.acquisition.attenuation=0.5"]
    refused("train", *words, "--workdir", folder, saying=["attenuation is 0.0 there and 0.5 here"])
    refused("generate", *words, "--output", folder / "data", saying=["attenuation is 0.0 there and 0.5 here"])


def test_a_quick_run_of_version_2_keeps_the_recipe_that_it_began_with(tmp_path):
    record = json.loads((STORED / "v2/run/config.json").read_text())
    record["data"] = load_run("triangles:quick").record()["data"]
    record["model"] |= {"latent": "fbp", "network": "unet", "width": 0, "depth": 0}
    record["train"] |= {"num_steps": 1000, "batch_size": 8, "learning_rate": 8e-3, "warmup": 0.05, "ema_decay": 0.98}
    record["train"] |= {"augment": True, "loss": "squared", "noise_levels": "tangent"}
    (tmp_path / "config.json").write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="earlier release"):
        same, longer = (as_begun(tmp_path, load_run("triangles:quick", c)) for c in ({}, {"train.num_steps": 1500}))
    require_own(tmp_path, Job.of(same))
    assert (same.model.network, same.train.num_steps, same.train.latent_rate) == ("unet", 1000, 1)
    with pytest.raises(bpdiff.BpdiffError, match="num_steps is 1000 there and 1500 here"):
        require_own(tmp_path, Job.of(longer))


def test_a_run_that_stored_all_the_settings_of_its_release_resumes_with_those_added_since(tmp_path):
    """As a run that was begun from Python does."""
    settings = dataclasses.asdict(bpdiff.GaussNewtonSettings())
    job = Job.of(load_run("squares:gauss_newton", {"model.settings": settings, "model.width": 8, "model.depth": 1}))
    record = job.record() | {"kind": "run", "format_version": 4}
    del (
        record["model"]["settings"]["solved_pairs"],
        record["model"]["settings"]["solved_share"],
        record["model"]["settings"]["random_views"],
        record["data"]["solver"],
    )
    (tmp_path / "config.json").write_text(json.dumps(record))
    require_own(tmp_path, job)
    record["model"]["settings"]["probes"] = 2
    (tmp_path / "config.json").write_text(json.dumps(record))
    with pytest.raises(bpdiff.BpdiffError, match="settings"):
        require_own(tmp_path, job)

"""Programs written against a release keep working, and the files that it wrote keep opening.

The expectations here and the files in `stored/` only ever grow. A new format version gets a new folder there.
"""

import inspect
import json
import shutil

import numpy as np
import pytest

import bpdiff
from bpdiff.cli import build_parser, main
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
}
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


@pytest.mark.parametrize(("name", "promised"), SIGNATURES.items())
def test_public_signatures_only_gain_optional_parameters(name, promised):
    owner, _, method = name.partition(".")
    target = getattr(bpdiff, owner)
    parameters = inspect.signature(getattr(target, method) if method else target).parameters.values()
    now = [p.name if p.default is p.empty else f"{p.name}={p.default!r}".replace(" ", "") for p in parameters]
    positional, _, keywords = (part.split() for part in promised.partition("*"))
    assert now[: len(positional)] == positional and set(keywords) <= set(now)
    assert all("=" in added for added in set(now) - set(promised.split()))


@pytest.mark.parametrize(("command", "promised"), FLAGS.items())
def test_no_flag_disappears(command, promised, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    assert {f"--{flag}" for flag in promised.split()} <= set(capsys.readouterr().out.split())


def test_every_shipped_config_loads_with_and_without_quick():
    for name in ("squares", "triangles", "shepp_logan", "mixed", "mri", "general"):
        assert load_run(name).data.family == load_run(f"{name}:quick").data.family == name


@each_version
def test_a_stored_model_and_data_set_give_the_stored_posterior(version):
    data, acquisition, media = bpdiff.load_data(STORED / version / "run")
    order = {"v1": 8, "v2": 6}[version]
    np.testing.assert_allclose(bpdiff.simulate(media, acquisition, order=order), data, atol=1e-5)
    posterior = bpdiff.load_model(STORED / version / "run").sample(data, 2, num_steps=4, sampler="ancestral")
    stored = datasets(STORED / version / "posterior.h5")
    np.testing.assert_allclose(posterior.samples, stored["samples"], atol=2e-3)
    if version != "v1":
        np.testing.assert_allclose(posterior.novelty, stored["novelty"], rtol=0.05)


@each_version
def test_a_stored_checkpoint_gives_the_stored_model(version, tmp_path):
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

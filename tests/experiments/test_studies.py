import csv

import nibabel
import numpy as np
import pytest

from bpdiff.cli import main
from bpdiff.experiments import tables
from bpdiff.experiments.laboratory import Laboratory
from bpdiff.experiments.presets import PRESETS
from bpdiff.experiments.studies import STUDIES, Case
from bpdiff.methods.architecture import build_method
from bpdiff.training.config import load_run
from tests.support import datasets


def study(name, folder, *flags):
    assert main(["experiment", name, "--preset=smoke", "--workdir", str(folder), *map(str, flags)]) == 0
    (table,) = folder.glob(f"{name}*.csv")
    assert table.with_suffix(".png").exists()
    return list(csv.DictReader(table.read_text().splitlines()))


@pytest.mark.slow
def test_studies_share_their_model_and_resume(tmp_path, refused):
    rows = study("inverse_crime", tmp_path)
    assert [(row["order"], row["paper_rrmse"]) for row in rows] == [
        ("4", "0.01788"),
        ("6", "0.01773"),
        ("8", "0.01744"),
    ]
    (model,) = tmp_path.glob("models/*/model.h5")
    made = model.stat().st_mtime_ns
    assert study("generalization", tmp_path)[2]["rrmse"] == rows[2]["rrmse"]
    next(tmp_path.glob("scores/*order4*")).unlink()
    assert study("inverse_crime", tmp_path) == rows and model.stat().st_mtime_ns == made
    refused("experiment", "noise", "--preset=small", "--workdir", tmp_path, saying=["preset 'smoke'"])


@pytest.mark.slow
def test_studies_on_a_given_model_train_nothing(trained, tmp_path, refused):
    rows = study("noise", tmp_path, "--model", trained)
    assert [row["noise"] for row in rows] == ["0", "0.1", "0.2", "0.4"]
    assert len({datasets(path)["estimate"].tobytes() for path in tmp_path.glob("scores/*")}) == 4
    rows = study("posterior", tmp_path, "--model", trained)
    assert [row["paper_misfit_mean"] for row in rows] == ["0.00794", "0.00886", "0.01344"]
    assert all(0 < float(row["misfit_min"]) < float(row["misfit_max"]) for row in rows)
    assert not (tmp_path / "models").exists()
    refused(
        "experiment", "ablation", "--preset=smoke", "--workdir", tmp_path, "--model", trained, saying=["trains its own"]
    )


@pytest.mark.parametrize("name", STUDIES)
def test_the_paper_preset_has_every_row_of_the_papers_table(name):
    declared = STUDIES[name]
    ours = {
        (
            case.family,
            case.model,
            "" if declared.varies in ("model", "family") else tables.setting(declared, case, None),
        )
        for case in declared.cases(PRESETS["paper"])
    }
    rows = tables._read("paper_misfits.csv" if declared.misfits else "paper_scores.csv")
    papers = {(row["family"], row["model"], row["setting"]) for row in rows if row["study"] == name}
    assert papers < ours if name == "generalization" else papers == ours


@pytest.mark.parametrize("preset", ["smoke", "small"])
def test_every_case_of_a_preset_can_be_built(preset, tmp_path):
    laboratory = Laboratory(tmp_path, PRESETS[preset], None, None)
    for run in {laboratory.run(case) for declared in STUDIES.values() for case in declared.cases(PRESETS[preset])}:
        assert build_method(run.model, run.data.acquisition).latent.channels > 0


def test_the_paper_preset_trains_the_papers_config(tmp_path):
    run, papers = Laboratory(tmp_path, PRESETS["paper"], None, None).run(Case("squares")), load_run("squares")
    assert (run.model, run.train, run.data.acquisition) == (papers.model, papers.train, papers.data.acquisition)


@pytest.mark.slow
def test_other_scans_share_no_data_model_or_score_with_the_template(tmp_path):
    def work(scans):
        laboratory = Laboratory(tmp_path / "studies", PRESETS["smoke"], None, scans)
        return set(laboratory.pending_seconds(Case("mri", mri_grid=80), misfits=False))

    folders = [tmp_path / "one", tmp_path / "other"]
    for seed, folder in enumerate(folders):
        folder.mkdir()
        volume = np.random.default_rng(seed).random((20, 20, 60), np.float32)
        nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), folder / "brain.nii")
    paths = [work(scans) for scans in (None, *folders)]
    assert len(set.union(*paths)) == sum(map(len, paths)) == 12

"""Long jobs lose nothing: to Ctrl-C, a kill, a full disk, or another job beside them."""

import errno
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest

import bpdiff
from bpdiff import files
from bpdiff.cli import main
from bpdiff.io import result_file
from bpdiff.io.datasets import data_file
from bpdiff.models import streaming
from bpdiff.models.model import fingerprint
from tests.support import ROOT, SMALL_RING, assert_same_arrays, command, datasets, finish, start

pytestmark = pytest.mark.slow

MODEL = ROOT / "tests/stored/v7/run/model.h5"
INVERT = ["invert", "--method=fbp", "--data=scan.npy"]
SAMPLE = ["sample", f"--model={MODEL}", "--num_media=6", "--num_samples=16", "--num_steps=2"]
JOBS = {
    "invert": (INVERT, result_file, "reconstruct", "reconstruction.h5"),
    "sample": (SAMPLE, streaming, "sample_part", "posterior.h5"),
}


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", bpdiff.simulate(0.1 * bpdiff.random_media("squares", 6, grid_size=16), SMALL_RING))
    (tmp_path / "scan.toml").write_text("grid_size = 16\nfrequencies = [0.5, 1, 2]")
    monkeypatch.setattr("bpdiff.resources.core_count", lambda: 2)
    monkeypatch.setattr("bpdiff.cli.flags.PICTURES", 1)


def counted(monkeypatch, module, name, interrupted_at=None):
    """The calls of a function. One of them may end in Ctrl-C."""
    calls, original = [], getattr(module, name)

    def spy(*arguments):
        calls.append(arguments)
        if len(calls) == interrupted_at:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(module, name, spy)
    return calls


@pytest.mark.parametrize("job", JOBS)
def test_the_same_command_goes_on_to_the_same_result(tmp_path, monkeypatch, job):
    words, module, work, result = JOBS[job]
    calls = counted(monkeypatch, module, work, interrupted_at=3)
    assert main(words) == 130
    command(*words, "--output=whole")
    chunks = len(calls) - 3
    command(*words)
    assert len(calls) == 3 + chunks + (chunks - 2)
    assert_same_arrays(tmp_path / f"results/{job}-1" / result, tmp_path / "whole" / result)
    assert sorted(path.name for path in tmp_path.glob("results/*/*")) == [result, result.replace(".h5", "_0.png")]


def test_finished_media_serve_neither_other_data_nor_other_options_nor_when_damaged(tmp_path, monkeypatch):
    counted(monkeypatch, result_file, "reconstruct", interrupted_at=3)
    assert main([*INVERT, "--output=out"]) == 130
    (part,) = tmp_path.glob("out/.*/1-*.h5")
    part.write_bytes(part.read_bytes()[:-100])
    data = np.load("scan.npy")
    data[0] *= 2
    np.save("scan.npy", data)
    for method in ("least_squares", "fbp"):
        command(*INVERT, f"--method={method}", "--output=out", "--overwrite")
        expected = bpdiff.invert(data, SMALL_RING, method=method).eta
        np.testing.assert_allclose(datasets(tmp_path / "out/reconstruction.h5")["eta"], expected, atol=1e-5)


def test_a_full_disk_is_reported_at_once_and_costs_no_finished_medium(monkeypatch, refused):
    calls = counted(monkeypatch, result_file, "reconstruct")

    def fsync(_):
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    refused(*INVERT, "--output=out", saying=["The disk is full"])
    assert len(calls) == 2
    command(*INVERT, "--output=out")
    assert [request.first_medium for *_, request, _ in calls] == [0, 2, 2, 4]  # two media at a time, one a core


def test_jobs_at_the_same_time_share_no_folder(tmp_path, monkeypatch, refused):
    original = result_file.reconstruct

    def beside_another_job(*arguments):
        monkeypatch.setattr(result_file, "reconstruct", original)
        refused(*INVERT, "--output=results/invert-1", saying=["in use", "another --output"])
        command(*INVERT)
        return original(*arguments)

    monkeypatch.setattr(result_file, "reconstruct", beside_another_job)
    command(*INVERT)
    assert_same_arrays(*(tmp_path / f"results/invert-{number}/reconstruction.h5" for number in (1, 2)))
    with files.exclusive(tmp_path / "set", "shard-1-of-2"):
        refused("generate", "--config=squares", "--shard=1/2", "--output=set", saying=["in use"])


def test_a_refused_job_leaves_no_folder(tmp_path, refused):
    for output in ([], ["--output=deep/out"]):
        refused(*INVERT, "--data=absent.npy", *output, saying=["does not exist"])
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]


def test_overwrite_leaves_the_users_own_pictures(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/reconstruction_annotated.png").write_bytes(b"mine")
    for overwrite in ([], ["--overwrite"]):
        command(*INVERT, "--output=out", *overwrite)
    assert (tmp_path / "out/reconstruction_annotated.png").read_bytes() == b"mine"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_process_that_is_stopped_keeps_its_finished_media(tmp_path, capsys, stop):
    np.save("scan.npy", np.tile(np.load("scan.npy"), (50, 1, 1, 1)))
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # tests in the background ignore it
    process = start(*INVERT, "--output=out")
    signal.signal(signal.SIGINT, inherited)
    assert any(line.startswith("Medium 1:") for line in process.stdout)
    process.send_signal(stop)
    output = finish(process, 130 if stop == signal.SIGINT else -stop)
    assert "Traceback" not in output and output.count("Finished work is kept") == (stop == signal.SIGINT)
    command(*INVERT, "--num_media=3", "--output=out")
    assert "Going on with the work that is kept" in capsys.readouterr().out


def test_ctrl_c_ends_a_process_whose_threads_never_finish():
    program = (
        "import os, signal, threading, concurrent.futures as futures\n"
        "from bpdiff.cli.interrupts import ending_on_ctrl_c\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with ending_on_ctrl_c('Stopped.'), futures.ThreadPoolExecutor() as pool:\n"
        "    pool.submit(threading.Event().wait)\n"
        "    os.kill(os.getpid(), signal.SIGINT)\n"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=False)
    assert (ended.returncode, ended.stderr.strip()) == (130, "Stopped.")


def test_a_model_that_has_sampled_can_be_pickled():
    model = bpdiff.load_model(MODEL)
    data = bpdiff.simulate(bpdiff.random_media("triangles", 1, grid_size=8), model.acquisition)
    samples = model.sample(data, 16, num_steps=2).samples
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).sample(data, 16, num_steps=2).samples, samples)


@pytest.mark.parametrize("name", ["general", "triangles", "squares_equinet_cnn"])
def test_a_shipped_model_can_be_pickled(name):
    model = bpdiff.load_model(name)
    assert fingerprint(pickle.loads(pickle.dumps(model))) == fingerprint(model)


def test_no_picture_outlives_the_result_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.setattr("bpdiff.cli.flags.PICTURES", 3)
    command(*INVERT, "--output=out")
    command(*INVERT, "--output=out", "--overwrite", "--num_media=2")
    assert len(list((tmp_path / "out").glob("*.png"))) == 2

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pathlib.Path.write_bytes", interrupt)  # with which the new pictures are written
    assert main([*INVERT, "--output=out", "--overwrite", "--num_media=1"]) == 130
    assert len(datasets("out/reconstruction.h5")["eta"]) == 1 and not list((tmp_path / "out").glob("*.png"))


def test_a_second_simulation_into_one_file_is_refused_at_its_start(tmp_path, monkeypatch, refused):
    np.save("media.npy", np.zeros((16, 16)))
    words, simulate = ["simulate", "--media=media.npy", "--frequencies=1", "--output=new/data.h5"], data_file.simulate

    def beside_another_job(*arguments, **options):
        monkeypatch.setattr(data_file, "simulate", lambda *_, **__: pytest.fail("The second job ran."))
        refused(*words, "--overwrite", saying=["is in use", "--output"])
        return simulate(*arguments, **options)

    monkeypatch.setattr(data_file, "simulate", beside_another_job)
    command(*words)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["data.h5"]

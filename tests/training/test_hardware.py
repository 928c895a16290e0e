"""GPUs and clusters, as far as mocks can stand in for them."""

import os
import subprocess
import sys
import types

import jax
import numpy as np
import psutil
import pytest

import bpdiff
from bpdiff import cli, devices, resources
from bpdiff.errors import BpdiffError
from bpdiff.nn import convolution
from bpdiff.training import cluster, hardware_check
from tests.support import QUICK_COMPILE, ROOT, TINY, command

STEP = {"SLURM_STEP_NODELIST": "node[1-2]", "SLURM_NTASKS": "8", "SLURM_NODEID": "1", "SLURM_LOCALID": "1"}
FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}


@pytest.fixture
def joins(monkeypatch):
    """The GPUs with which a process in the given environment joins the others, or "alone"."""

    def join(environment, *flags, terminal=None):
        calls = []
        monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **named: calls.append(named))
        monkeypatch.setattr(psutil.Process, "terminal", lambda _: terminal)
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        cluster.join(*flags or (None, None, None))
        return calls[0]["local_device_ids"] if calls else "alone"

    return join


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, [1]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4,2"}, [2, 3]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "SLURM_LOCALID": "0"}, [0, 1, 2, 3]),
        ({"CUDA_VISIBLE_DEVICES": "3", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_STEP_TASKS_PER_NODE": "2(x2)", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        (FOUR | {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
        # With --gpu-bind=none a task sees more than its own.
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)", "SLURM_GPUS_PER_TASK": "1"}, [1]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)", "SLURM_TRES_PER_TASK": "cpu=4,gres/gpu:a100=2"}, [2, 3]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)", "SLURM_TRES_PER_TASK": "gres/gpu:a100:4"}, [0, 1, 2, 3]),
    ],
)
def test_each_task_of_slurm_takes_its_own_gpus(joins, environment, gpus):
    assert joins(STEP | environment) == gpus


def test_processes_on_one_machine_share_out_its_gpus(joins):
    assert joins(FOUR, "localhost:1234", 2, 1) == [2, 3]
    with pytest.raises(BpdiffError, match="8 processes on this machine would share 4"):
        joins(FOUR, "localhost:1234", 8, 1)


def test_where_the_place_of_a_process_is_unknown_jax_chooses_its_gpus(joins):
    assert joins(FOUR, "node1:1234", 8, 5) is None
    mpi = {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}
    assert joins(mpi, "node1:1234", 8, 5) == [1]  # Open MPI 5, which JAX does not detect
    assert joins({"OMPI_MCA_orte_hnp_uri": "1531576320.0;tcp://127.0.0.1:34911"}) is None


def test_under_open_mpi_5_only_the_coordinator_is_needed(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **_: calls.append(given))
    for name, value in {"SIZE": 8, "RANK": 5, "LOCAL_SIZE": 4, "LOCAL_RANK": 1}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", str(value))
    with pytest.raises(BpdiffError, match="--coordinator=HOST:PORT"):
        cluster.join(None, None, None)
    cluster.join("node1:1234", None, None)
    assert calls == [("node1:1234", 8, 5)]


def test_commands_that_solve_with_jax_name_its_device(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(devices, "jax_devices", lambda: "1 × some card")
    none = [f"--config.data.num_{split}=0" for split in ("train", "validation", "test")]
    for solver, device in (("jax", "1 × some card"), ("auto", "cpu")):
        command("generate", *TINY, *none, f"--config.data.solver={solver}", "--output", tmp_path / solver)
        assert capsys.readouterr().out.startswith(f"device: {device}")


def test_the_solvers_operators_must_fit_the_gpu_and_not_the_host(monkeypatch):
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 10**4)
    with pytest.raises(BpdiffError, match="a device, and each device has"):
        bpdiff.forward_map(bpdiff.Acquisition(grid_size=9, frequencies=[0.7]), solver="jax")(np.zeros((9, 9)))


def test_an_interactive_shell_of_slurm_waits_for_nobody_but_its_own_srun_does(joins):
    shell = STEP | FOUR | {"SLURM_PTY_PORT": "40000", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}
    assert joins(shell, terminal="pts/0") == "alone" and joins(shell) == [1]


@pytest.mark.parametrize(
    ("visible", "count"), [("", 0), ("-1", 0), ("NoDevFiles", 0), ("GPU-8a,GPU-f3", 2), ("1,x,2", 1)]
)
def test_visible_gpus_are_counted_as_cuda_counts_them(monkeypatch, visible, count):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert devices.nvidia_gpu_count() == count


def test_the_owner_of_an_unseen_gpu_is_warned_and_not_told_to_get_one(monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    command("train", *TINY, "--config.train.num_steps=1000000000", "--dry_run")
    printed = capsys.readouterr()
    assert "device: cpu" in printed.out and "JAX does not see it" in printed.err
    assert ":quick" in printed.out and "for a GPU" not in printed.out


def test_a_run_must_fit_the_gpu_and_not_the_host(monkeypatch, refused, tmp_path):
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 10**5)
    refused("train", *TINY, "--workdir", tmp_path / "run", saying=["each device has 0.1 MB", "smaller batch"])


@pytest.mark.parametrize(
    ("membership", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_control_group_counts(monkeypatch, tmp_path, membership, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text(f"9:cpu,cpuacct:/elsewhere\n{membership}\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    assert resources.total_memory() == 123456


def test_a_failure_of_nccl_keeps_its_text(monkeypatch, refused):
    def fail(*_):
        raise RuntimeError("NCCL operation failed: Duplicate GPU detected")

    monkeypatch.setattr(cluster, "join", fail)
    refused("train", *TINY, saying=["Duplicate GPU detected", "same command"])


def test_the_cpu_stays_available_beside_a_chosen_platform_and_a_home_is_not_needed(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    environment = {"JAX_PLATFORMS": "cuda", "XDG_CACHE_HOME": str(tmp_path / "file")}
    monkeypatch.setattr(cli, "os", types.SimpleNamespace(environ=environment, access=cli.os.access, W_OK=cli.os.W_OK))
    cli._configure_jax()
    assert environment["JAX_PLATFORMS"] == "cuda,cpu" and "JAX_COMPILATION_CACHE_DIR" not in environment


@pytest.mark.slow
def test_check_finds_a_device_that_convolves_wrongly(monkeypatch, refused):
    convolve = jax.lax.conv_general_dilated
    monkeypatch.setattr(convolution.jax.lax, "conv_general_dilated", lambda *a, **k: 1.05 * convolve(*a, **k))
    monkeypatch.setattr(hardware_check, "_NETWORKS", dict([next(iter(hardware_check._NETWORKS.items()))]))
    refused("check", *TINY, saying=["EquiNet and the CNN, a gradient", "JAX_PLATFORMS=cpu"])


@pytest.mark.slow
def test_check_passes_here_and_the_accelerator_benchmark_runs_at_a_toy_size():
    words = [sys.executable, "-m", "benchmarks.accelerator", "--minutes=0", *TINY[1:]]
    environment = os.environ | {"XLA_FLAGS": QUICK_COMPILE}
    report = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout
    assert report.count(": ok") == 6 and "device: cpu" in report and "for its 60" in report
    assert report.count("× |") == 5 and "| 4 | 10 of 60 |" in report

"""How a process of several was started, and which of its machine's GPUs are its own."""

import os
import re
from typing import NamedTuple

import psutil

from bpdiff import devices
from bpdiff.errors import BpdiffError


class Place(NamedTuple):
    """A process's rank among those that see the same GPUs."""

    rank: int = 0
    processes: int = 1


def in_slurm_step() -> bool:
    """Whether srun has started this very command several times. From the shell of `srun --pty`, it runs once."""
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", os.environ.get("SLURM_NTASKS", "1")))
    if tasks == 1 or "SLURM_STEP_NODELIST" not in os.environ:
        return False
    # An srun inside that shell hands the variable on to its tasks, but not the terminal.
    return not ("SLURM_PTY_PORT" in os.environ and psutil.Process().terminal())


def under_mpirun() -> bool:
    """Whether Open MPI has started this command several times."""
    return int(os.environ.get("OMPI_COMM_WORLD_SIZE", "1")) > 1


def jax_detects_mpirun() -> bool:
    """Whether JAX finds the coordinator and this process's place by itself, as it does up to Open MPI 4."""
    return "OMPI_MCA_orte_hnp_uri" in os.environ


def mpi_place(scope: str = "LOCAL_") -> Place | None:
    """The place that Open MPI has given this process on its machine or, with an empty `scope`, in the whole job."""
    rank, processes = (os.environ.get(f"OMPI_COMM_WORLD_{scope}{name}") for name in ("RANK", "SIZE"))
    return Place(int(rank), int(processes)) if rank and processes else None


def slurm_place() -> Place:
    asked = f"gpu={os.environ.get('SLURM_GPUS_PER_TASK', '')},{os.environ.get('SLURM_TRES_PER_TASK', '')}"
    per_task = re.search(r"gpu(?:[:=][^,]*)?[:=](\d+)(?:,|$)", asked)  # such as gpu=2, or gres/gpu:a100:2
    if per_task and int(per_task[1]) == devices.nvidia_gpu_count():
        return Place()  # SLURM shows this task its own alone, as it does unless --gpu-bind=none
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # such as 2(x3),1
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    count = by_node[int(os.environ.get("SLURM_NODEID", "0"))] if by_node else int(os.environ["SLURM_NTASKS"])
    return Place(int(os.environ.get("SLURM_LOCALID", "0")), count)


def own_gpus(place: Place | None) -> list[int] | None:
    """An equal share of the visible GPUs, where the process's place is known.

    None leaves the choice to JAX, which reads JAX_LOCAL_DEVICE_IDS and knows several launchers.
    """
    visible = devices.nvidia_gpu_count()
    if not visible or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if visible == 1:
        return [0]  # whoever started it has chosen one for it
    if place is None:
        return None
    if visible < place.processes:
        raise BpdiffError(
            f"{place.processes} processes on this machine would share {visible} GPUs. Start one process a GPU at most."
        )
    share = visible // place.processes
    return list(range(place.rank * share, (place.rank + 1) * share))

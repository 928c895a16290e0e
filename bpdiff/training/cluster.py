"""Several processes, through `jax.distributed`. With one process, all of this does nothing."""

import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bpdiff.errors import BpdiffError, require_integer
from bpdiff.training import launch


def join(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Joins the processes named by the arguments, or those of srun or mpirun. Call it before any other use of JAX."""
    in_slurm_step = launch.in_slurm_step()
    is_launched = in_slurm_step or launch.under_mpirun()
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    if not (is_launched or any(given)):
        return
    if not (is_launched or all(given)):
        raise BpdiffError(
            "Without srun or mpirun, --coordinator, --num_processes and --process_id go together. Give all three."
        )
    if launch.under_mpirun() and not launch.jax_detects_mpirun():
        if coordinator is None and not os.environ.get("JAX_COORDINATOR_ADDRESS"):
            raise BpdiffError(
                "Open MPI 5 does not tell its processes where the first one runs. Add --coordinator=HOST:PORT, with "
                "the host of rank 0 and a free port."
            )
        if in_job := launch.mpi_place(scope=""):
            process_id = in_job.rank if process_id is None else process_id
            num_processes = in_job.processes if num_processes is None else num_processes
    if num_processes is not None and process_id is not None:
        require_integer("--process_id", process_id, 0, num_processes - 1)
    on_loopback = coordinator is not None and coordinator.startswith(("localhost:", "127."))
    if in_slurm_step and not launch.under_mpirun():  # mpirun in a job starts its own daemons as a step
        place: launch.Place | None = launch.slurm_place()
    elif on_loopback and process_id is not None and num_processes is not None:
        place = launch.Place(process_id, num_processes)
    else:
        place = None if launch.jax_detects_mpirun() else launch.mpi_place()
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        local_device_ids=launch.own_gpus(place),
        coordinator_bind_address=coordinator if on_loopback else None,
    )


def is_leader() -> bool:
    """The one process that writes the run's files."""
    return jax.process_index() == 0


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def from_leader(tree: Any) -> Any:
    return multihost_utils.broadcast_one_to_all(tree) if jax.process_count() > 1 else tree


def on_all(holds: bool) -> bool:
    """Whether it holds in every process."""
    return bool(multihost_utils.process_allgather(np.array(holds)).all()) if jax.process_count() > 1 else holds


def batch_mesh(batch_size: int) -> Mesh:
    if batch_size % jax.device_count():
        raise BpdiffError(
            f"A batch of {batch_size} cannot be shared equally among {jax.device_count()} devices. "
            f"Set --config.train.batch_size to a multiple of {jax.device_count()}."
        )
    return Mesh(np.array(sorted(jax.devices(), key=lambda device: device.process_index)), ("batch",))


def my_share(batch_size: int) -> slice:
    size = batch_size // jax.process_count()
    return slice(jax.process_index() * size, (jax.process_index() + 1) * size)


def distribute(tree: Any, mesh: Mesh, split: bool) -> Any:
    """Global arrays from each process's share of a batch, or else from its copy of the whole."""
    sharding = NamedSharding(mesh, PartitionSpec("batch") if split else PartitionSpec())
    return jax.make_array_from_process_local_data(sharding, jax.tree.map(np.asarray, tree))


def to_host(tree: Any) -> Any:
    """NumPy copies of replicated arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)

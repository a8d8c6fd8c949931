"""Which cores this process may run on, and how many of them it should keep busy."""

import contextlib
import ctypes
import functools
import math
import os

from threadpoolctl import ThreadpoolController

from fastkrig.runtime import cgroups

# With one of these set, an OpenMP runtime pins the thread that loads it.
BINDING_VARIABLES = "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"

cpu_quota = functools.cache(cgroups.cpu_quota)


def count_in_environment(variable: str) -> int:
    """Return a variable's count, the first if it lists several, or 0 if it holds none."""
    first = os.environ.get(variable, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _openmp_places() -> list[frozenset[int]]:
    """Return the sets of cores into which the loaded OpenMP runtimes have divided the job's."""
    places = []
    for library in ThreadpoolController().select(user_api="openmp").lib_controllers:
        runtime = library.dynlib
        with contextlib.suppress(AttributeError):  # places came with OpenMP 4.5
            for place in range(runtime.omp_get_num_places()):
                cores = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, cores)
                places.append(frozenset(cores))
    return places


@functools.cache
def _before_binding(mask: frozenset[int]) -> frozenset[int]:
    """Return the cores that a thread had before OpenMP pinned it, if it did.

    The runtime's places respect taskset and MPI launchers, which the machine's cores would not.
    """
    if not any(variable in os.environ for variable in BINDING_VARIABLES):
        return mask
    places = _openmp_places()
    return mask.union(*places) if mask in places else mask


def usable_cores() -> frozenset[int]:
    """Return the cores of the process, which may be more than those of the calling thread."""
    if not hasattr(os, "sched_getaffinity"):
        return frozenset(range(os.cpu_count() or 1))
    return _before_binding(frozenset(os.sched_getaffinity(os.getpid()))) | os.sched_getaffinity(0)


def granted_count() -> int:
    """Return the number of usable cores, or fewer if a container or Slurm grants fewer."""
    count = len(usable_cores())
    return math.ceil(min(count, cpu_quota(), count_in_environment("SLURM_CPUS_PER_TASK") or count))


def run_on(cores: frozenset[int]) -> None:
    """Let the calling thread run on some cores. A new thread has only those of its parent."""
    if hasattr(os, "sched_setaffinity") and os.sched_getaffinity(0) != cores:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, cores)

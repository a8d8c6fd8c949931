"""The cores and the memory that a container, a batch system or an OpenMP runtime leaves us."""

import math
import os
import subprocess
import sys

import pytest

import fastkrig as fk
from fastkrig.runtime import cgroups, cores, memory

VERSION_2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
VERSION_1 = (
    "35 30 0:31 {0} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "36 30 0:32 {0} /sys/fs/cgroup/memory rw master:10 - cgroup cgroup rw,memory\n"
)
HOSTS = {
    "a Slurm step, limited by its job": (
        "0::/slurm/job_1/step_0\n",
        VERSION_2,
        {
            "slurm/memory.max": "9000",
            "slurm/job_1/memory.max": "4000",
            "slurm/job_1/cpu.max": "250000 100000",
            "slurm/job_1/step_0/memory.max": "max",
            "slurm/job_1/step_0/cpu.max": "max 100000",
            "slurm/job_2/memory.max": "1",
        },
    ),
    "a container": ("0::/\n", VERSION_2, {"memory.max": "4000", "cpu.max": "250000 100000"}),
    "a job under version 1": (
        "4:memory:/slurm/job_1\n3:cpu,cpuacct:/slurm/job_1\n2:cpuset:/other\n",
        VERSION_1.format("/"),
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job_1/memory.limit_in_bytes": "4000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": "250000",
            "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
        },
    ),
    "a container that sees a part of the tree": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
        VERSION_1.format("/docker/abc"),
        {
            "memory/memory.limit_in_bytes": "4000",
            "cpu,cpuacct/cpu.cfs_quota_us": "250000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
}


def run(code, **environment):
    counts = "FASTKRIG_NUM_THREADS", "OMP_NUM_THREADS"
    kept = {name: value for name, value in os.environ.items() if name not in counts}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=kept | environment, capture_output=True, text=True)


@pytest.mark.parametrize("host", HOSTS)
def test_the_tightest_enclosing_group_counts(host, tmp_path):
    groups, mounts, limits = HOSTS[host]
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cgroups.memory_limit(tmp_path), cgroups.cpu_quota(tmp_path)) == (4000, 2.5)


def test_a_system_without_groups_has_no_limit(tmp_path):
    assert cgroups.memory_limit(tmp_path) == cgroups.cpu_quota(tmp_path) == math.inf


def test_the_memory_limit_stops_a_job_before_it_starts(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_limit", lambda: 5e8)
    monkeypatch.setattr(memory, "_capacity", memory._capacity.__wrapped__)
    with pytest.raises(MemoryError, match=r"0\.8 GB.*0\.5 GB"):
        memory.require_memory(1e8, "The fit", "Use fewer runs.")


@pytest.mark.parametrize(
    ("quota", "environment", "expected"),
    [
        (math.inf, {}, 64),
        (2.5, {}, 3),
        (0.1, {}, 1),
        (math.inf, {"SLURM_CPUS_PER_TASK": "4"}, 4),
        (math.inf, {"SLURM_CPUS_PER_TASK": "400"}, 64),
        (2.5, {"SLURM_CPUS_PER_TASK": "4", "OMP_NUM_THREADS": "6,2"}, 6),
        (2.5, {"OMP_NUM_THREADS": "6", "FASTKRIG_NUM_THREADS": "5"}, 5),
    ],
)
def test_the_default_number_of_threads(quota, environment, expected, monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: frozenset(range(64)))
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    for name in "SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "FASTKRIG_NUM_THREADS":
        monkeypatch.setenv(name, environment.get(name, ""))
    assert fk.get_num_threads() == expected


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
@pytest.mark.parametrize("confine", ["", "os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])"])
@pytest.mark.slow
def test_workers_have_the_jobs_cores_after_openmp_pins_the_main_thread(confine):
    code = f"""
import os
{confine}
job = os.sched_getaffinity(0)
import sklearn.utils._openmp_helpers
from fastkrig.runtime import cores, threads
assert cores.usable_cores() == job
masks = threads.parallel_map(lambda _: os.sched_getaffinity(0), range(4), 1e15)
assert masks == [job] * 4
"""
    result = run(code, OMP_PROC_BIND="true")
    assert result.returncode == 0, result.stderr


def test_without_the_compiler_the_import_works_and_a_fit_explains():
    code = "import fastkrig as fk; print(fk.design.sobol(4, 2).shape); "
    result = run(code + "fk.Kriging().fit([0, 1, 2], [0, 1, 3])", NUMBA_DISABLE_JIT="1")
    assert result.stdout.strip() == "(4, 2)"
    assert "NUMBA_DISABLE_JIT" in result.stderr.splitlines()[-1]


@pytest.mark.slow
def test_code_that_cannot_be_cached_still_runs(tmp_path):
    code = (
        "import fastkrig as fk; print(fk.Kriging().fit([0, 1, 2], [0, 1, 3]).predict(1).round(3))"
    )
    result = run(code, NUMBA_OPT="0", NUMBA_CACHE_DIR=str(tmp_path))
    assert result.stdout.strip() == "[1.]", result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_of_the_shell_stops_a_job_before_it_starts(limit):
    code = f"""
import resource, numpy as np, fastkrig as fk
resource.setrlimit(resource.{limit}, (3 * 10**9,) * 2)
fk.Matern52()(np.arange(19_300.0))  # 2.98 GB, and the libraries have taken some
"""
    assert "this process may use" in run(code, OPENBLAS_NUM_THREADS="1").stderr


def fitted(kind=fk.Kriging):
    return kind().fit([0, 1, 2, 3, 4], [0, 1, 4, 9, 16])


BOX = [(0, 1)] * 10
TOO_LARGE = {
    "lhs": ("n", lambda n: fk.design.lhs(n, 10)),
    "sobol": ("n", lambda n: fk.design.sobol(n, 10)),
    "halton": ("n", lambda n: fk.design.halton(n, 10)),
    "faure": ("n", lambda n: fk.design.faure(n, 10)),
    "maximin": ("n", lambda n: fk.design.maximin(n, 10)),
    "minimax": ("n", lambda n: fk.design.minimax(n, 10)),
    "balanced": ("n", lambda n: fk.design.balanced(n, BOX)),
    "augment": ("n", lambda n: fk.design.augment([0.5], n)),
    "nested": ("sizes", lambda n: fk.design.nested([n, 5], 10)),
    "optimal": ("n", lambda n: fk.sequential.optimal_design(n, BOX, fk.Matern52(1.0, 1.0))),
    "ask": ("n", lambda n: fk.Optimizer(BOX).ask(n)),
    "first design": ("n_initial", lambda n: fk.Optimizer(BOX, n_initial=n)),
    "kernel": ("n_samples", lambda n: fk.Matern52().sample([0, 1], n)),
    "sample": ("n_samples", lambda n: fitted().sample([0.5], n)),
    "paths": ("n_samples", lambda n: fitted().sample_paths(n)),
    "mixed paths": ("n_samples", lambda n: fitted(fk.AutoKriging).sample_paths(n)),
    "draws": ("n_draws", lambda n: fitted().mcmc(n)),
    "chains": ("n_chains", lambda n: fitted().mcmc(n_chains=n)),
    "prior paths": ("n_samples", lambda n: fk.prior_paths(fk.Matern52(1.0, 1.0), BOX, n)),
    "constrained": ("n_samples", lambda n: fitted(fk.ConstrainedKriging).sample([0.5], n)),
    "knots": ("n_knots", lambda n: fk.Transform.from_sample([0, 1], n)),
    "effects": ("n_points", lambda n: fk.sensitivity.main_effects(sum, BOX, n_points=n)),
    "batch": ("batch_size", lambda n: fk.minimize(sum, BOX, budget=n, batch_size=n)),
    "variogram": ("n_bins", lambda n: fk.variogram([0, 1], [0, 1], n_bins=n)),
}


@pytest.mark.parametrize("job", TOO_LARGE)
def test_a_refusal_names_the_argument_to_lower(job):
    argument, run_with = TOO_LARGE[job]
    with pytest.raises(MemoryError, match=rf"[Ll]ower {argument}\b"):
        run_with(10**13)


@pytest.mark.parametrize("d", [40, 3000])
def test_a_trend_with_too_many_terms_is_refused_before_it_is_built(d):
    X = fk.design.lhs(50, d, criterion="random", rng=0)
    with pytest.raises(fk.InputError, match=f"trend has {(d + 1) * (d + 2) // 2} terms"):
        fk.Kriging(trend="quadratic").fit(X, X[:, 0])

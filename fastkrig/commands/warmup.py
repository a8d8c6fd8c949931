"""What `python -m fastkrig warmup` does: run the jobs of `warmup_jobs` in parallel processes."""

import multiprocessing
import os
import time
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import fastkrig as fk
from fastkrig.commands.installation import describe_cache
from fastkrig.commands.warmup_jobs import JOBS
from fastkrig.core.compiler import cache
from fastkrig.inputs.checks import check_count


def _start_worker(shared: Path | None) -> None:
    if shared:
        os.umask(0o022)
        cache.use_only(shared)


def _run_job(title: str) -> str:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=fk.KrigingWarning):
        JOBS[title]()
    return f"{title:<44}{time.perf_counter() - started:5.1f} s"


def _readable_by_all(parent: Path) -> Path:
    """Make this version's folder in a shared cache, whatever the administrator's umask."""
    former = os.umask(0o022)
    try:
        for folder in parent, parent / cache.FOLDER_NAME:
            folder.mkdir(0o755, parents=True, exist_ok=True)
    finally:
        os.umask(former)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} cannot be written. Run this as its owner.")
    return parent


def run(options: Namespace) -> None:
    processes = options.processes
    shared = options.shared
    count = fk.get_num_threads() if processes is None else check_count("--processes", processes)
    parent = None if shared is None else _readable_by_all(Path(shared).resolve())
    folder = parent / cache.FOLDER_NAME if parent else cache.cache_folder()
    if folder is None:
        raise PermissionError("No cache folder can be written. Set NUMBA_CACHE_DIR to one.")
    # Numba compiles under one lock a process. The workers meet through the cache on disk.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(count, len(JOBS)), context, _start_worker, (parent,))
    try:
        for job in as_completed([pool.submit(_run_job, title) for title in JOBS]):
            print(job.result(), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"cache: {describe_cache(folder)}")
    if parent:
        print(f"Users read it with FASTKRIG_SHARED_CACHE={parent}")

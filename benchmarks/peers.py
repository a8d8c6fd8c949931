"""Time fastkrig beside its peers: python benchmarks/peers.py [job ...]."""

import argparse
import datetime
import multiprocessing
import os
import sys

import accuracy_jobs
import c_jobs
import cluster_jobs
import embedding_jobs
import exact_jobs
import fit_jobs
import grid_jobs
import hard_jobs
import harness
import learner_jobs
import machine
import mixed_jobs
import model_jobs
import nested_jobs
import noise_jobs
import rank_jobs
import selection_jobs
import sequential_jobs
import simulator_jobs
import sparse_jobs
import study_jobs
import sweep_jobs
import table_jobs
import tables
import trust_jobs
import uncertainty_jobs
import vecchia_jobs

JOBS = {
    job.__name__: job
    for module in (
        exact_jobs,
        fit_jobs,
        nested_jobs,
        vecchia_jobs,
        grid_jobs,
        sparse_jobs,
        study_jobs,
        uncertainty_jobs,
        sequential_jobs,
        model_jobs,
        selection_jobs,
        accuracy_jobs,
        hard_jobs,
        noise_jobs,
        mixed_jobs,
        trust_jobs,
        sweep_jobs,
        simulator_jobs,
        c_jobs,
        cluster_jobs,
        rank_jobs,
        embedding_jobs,
        table_jobs,
        learner_jobs,
    )
    for job in module.JOBS
}


def run_job(name, options):
    """Run one job in this process, and publish its tables if that is wanted."""

    def race(entrants, patience=120):
        wanted = {name: entry for name, entry in entrants.items() if name not in options.without}
        return harness.race(wanted, options.threads, options.rounds, options.patience or patience)

    commit = machine.find_commit()
    seconds = harness.timed(lambda: JOBS[name](race))[1]
    print(f"\n{name} took {seconds:.0f} s", flush=True)
    if options.publish:
        record = {
            "date": datetime.date.today().isoformat(),
            "commit": commit,
            "threads": options.threads,
            "seconds": round(seconds, 1),
            "tables": harness.TABLES,
        }
        tables.save(name, record, machine.describe(), machine.find_versions())
        tables.write()


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs",
        nargs="*",
        help=f"any of {', '.join(JOBS)}; the default is all but million, "
        "or with --publish those of docs/performance.md",
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5, help="turns that each library gets")
    parser.add_argument(
        "--patience", type=float, help="seconds to wait for one call; most jobs wait 120"
    )
    parser.add_argument("--without", nargs="*", default=[], help="libraries to leave out")
    parser.add_argument(
        "--publish", action="store_true", help="save each job's tables, and write the page"
    )
    options = parser.parse_args()
    if not options.jobs and options.publish:
        options.jobs = tables.find_jobs(tables.read_page())
    elif not options.jobs:
        options.jobs = [name for name in JOBS if name != "million"]
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown jobs {sorted(unknown)}; choose from {list(JOBS)}")
    return options


def main():
    options = parse_options()
    os.environ.update(dict.fromkeys(harness.THREAD_VARIABLES, str(options.threads)))
    # A fresh process keeps one job's thread settings and peak of memory from the next.
    context = multiprocessing.get_context("spawn")
    failed = []
    for name in options.jobs:
        process = context.Process(target=run_job, args=(name, options), name=name)
        process.start()
        process.join()
        if process.exitcode != 0:
            failed.append(name)
    if failed:
        sys.exit(f"These jobs failed, and were not saved: {' '.join(failed)}")


if __name__ == "__main__":
    main()

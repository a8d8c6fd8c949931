"""Time fastkrig beside its peers: python benchmarks/peers.py [job ...]."""

import argparse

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", help=f"any of {', '.join(JOBS)}; the default is all but million"
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5, help="turns that each library gets")
    parser.add_argument("--patience", type=float, default=120, help="seconds to wait for one call")
    parser.add_argument("--without", nargs="*", default=[], help="libraries to leave out")
    parser.add_argument("--publish", action="store_true", help="write the table in the manual")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown jobs {sorted(unknown)}; choose from {list(JOBS)}")

    def race(entrants):
        wanted = {name: entry for name, entry in entrants.items() if name not in options.without}
        return harness.race(wanted, options.threads, options.rounds, options.patience)

    for name in options.jobs or [name for name in JOBS if name != "million"]:
        JOBS[name](race)
    if options.publish:
        tables.save(harness.RECORDS)
        tables.write()


if __name__ == "__main__":
    main()

"""The tables of docs/performance.md are those of the saved run, and its jobs exist."""

import re
import subprocess
import sys

import pytest

from benchmarks import tables

PAGE = tables.read_page()


def test_the_blocks_are_written_from_the_saved_run():
    assert tables.fill(PAGE, tables.read_run()) == PAGE, "run python benchmarks/tables.py"


def test_the_saved_run_has_every_job_of_the_page():
    assert set(tables.find_jobs(PAGE)) <= set(tables.read_run()["jobs"])


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")
def test_the_page_names_each_job_once():
    command = [sys.executable, "-c", "import peers; print(*peers.JOBS)"]
    jobs = subprocess.check_output(command, cwd=tables.RESULTS.parents[1], text=True).split()
    further = PAGE.partition("## Further jobs")[2]
    first_cells = re.findall(r"^\|(.*?)\|", further, re.MULTILINE)
    named = tables.find_jobs(PAGE) + re.findall(r"`(\w+)`", " ".join(first_cells))
    assert sorted(named) == sorted(jobs)


def test_jobs_share_a_table_whose_title_and_heads_agree():
    def record(row):
        return {"tables": [{"title": "Times", "heads": ["Job", "Time"], "rows": [row]}]}

    run = {"jobs": {"a": record(["A", "1 s"]), "b": record(["B", "2 s"])}}
    page = tables.fill("Before\n<!-- jobs: a b c -->\nstale\n<!-- end -->\nAfter", run)
    assert page == (
        "Before\n<!-- jobs: a b c -->\n\nTimes (`a`, `b`):\n\n"
        "| Job | Time |\n|---|---|\n| A | 1 s |\n| B | 2 s |\n\n"
        "Not run yet: `c`.\n\n<!-- end -->\nAfter"
    )

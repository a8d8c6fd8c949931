"""Write the tables of docs/performance.md from the saved run: python benchmarks/tables.py.

A block of the page starts with `<!-- jobs: small many -->` or `<!-- machine -->`, and ends with
`<!-- end -->`. Within a block, tables that have the same title and heads become one.
"""

import json
import re
import tempfile
from pathlib import Path

from filelock import FileLock

RESULTS = Path(__file__).parent / "results/run.json"
PAGE = Path(__file__).parents[1] / "docs/performance.md"
BLOCK = re.compile(r"(<!-- (?:machine|jobs: ([\w ]+)) -->).*?(<!-- end -->)", re.DOTALL)
# Two runs may publish at once, on different jobs.
LOCK = FileLock(Path(tempfile.gettempdir(), "fastkrig-benchmarks.lock"))


def read_page():
    return PAGE.read_text("utf-8")


def read_run():
    if not RESULTS.exists():
        return {"machine": {}, "versions": {}, "jobs": {}}
    return json.loads(RESULTS.read_text("utf-8"))


def find_jobs(page):
    """Return the jobs that the page's marks name, in order."""
    return [name for block in BLOCK.finditer(page) for name in (block[2] or "").split()]


def _format_table(heads, rows):
    lines = ["| " + " | ".join(cells) + " |" for cells in (heads, *rows)]
    lines.insert(1, "|---" * len(heads) + "|")
    return "\n".join(lines)


def _quote(names):
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def _format_jobs(names, run):
    merged = {}
    missing = []
    for name in names:
        if name not in run["jobs"]:
            missing.append(name)
            continue
        for table in run["jobs"][name]["tables"]:
            jobs, rows = merged.setdefault((table["title"], *table["heads"]), ([], []))
            jobs.append(name)
            rows.extend(table["rows"])
    parts = []
    for (title, *heads), (jobs, rows) in merged.items():
        parts.append(f"{title} ({_quote(jobs)}):")
        parts.append(_format_table(heads, rows))
    if missing:
        parts.append(f"Not run yet: {_quote(missing)}.")
    return "\n\n".join(parts)


def _format_machine(names, run):
    jobs = [run["jobs"][name] for name in names if name in run["jobs"]]
    if not jobs:
        return "Not run yet."
    machine = run["machine"]
    versions = [f"{name} {version}" for name, version in run["versions"].items()]
    rows = [
        ("Processor", f"{machine['processor']}, with {machine['vectors']}"),
        ("Cores", str(machine["cores"])),
        ("Date", ", ".join(sorted({job["date"] for job in jobs}))),
        ("Commit", _quote(job["commit"] for job in jobs)),
        ("Software", ", ".join(versions)),
    ]
    return _format_table(("The run", ""), rows)


def fill(page, run):
    """Return the page with every block written from the run."""

    def format_block(block):
        start, names, end = block.groups()
        if names:
            return f"{start}\n\n{_format_jobs(names.split(), run)}\n\n{end}"
        return f"{start}\n\n{_format_machine(find_jobs(page), run)}\n\n{end}"

    return BLOCK.sub(format_block, page)


def save(name, record, machine, versions):
    """Put one job's record into the saved run, and keep those of the others."""
    with LOCK:
        jobs = read_run()["jobs"] | {name: record}
        run = {"machine": machine, "versions": versions, "jobs": dict(sorted(jobs.items()))}
        text = json.dumps(run, indent=1, ensure_ascii=False)
        RESULTS.write_text(text + "\n", "utf-8")


def write():
    with LOCK:
        PAGE.write_text(fill(read_page(), read_run()), "utf-8")


if __name__ == "__main__":
    write()

"""Write the manual's table of times from the saved results: python benchmarks/tables.py."""

import json
import math
import re
from pathlib import Path

from harness import in_units

RESULTS = Path(__file__).parent / "results/speed.json"
PAGE = Path(__file__).parents[1] / "docs/performance.md"
MARK = "<!-- benchmarks/tables.py -->"


def save(records):
    finished = {
        title: {name: float(f"{s:.3g}") for name, (s, _) in race.items() if math.isfinite(s)}
        for title, race in records.items()
    }
    RESULTS.write_text(json.dumps(finished, indent=1) + "\n")


def _row(title, seconds):
    peers = {name: s for name, s in seconds.items() if name != "LAPACK" and "fastkrig" not in name}
    ours = seconds["fastkrig"]
    if not peers:
        return f"| {title} | {in_units(ours)} | | |"
    fastest = min(peers, key=peers.get)
    ratio = float(f"{peers[fastest] / ours:.2g}")
    return f"| {title} | {in_units(ours)} | {fastest}, {in_units(peers[fastest])} | {ratio:g} |"


def write():
    rows = [_row(title, seconds) for title, seconds in json.loads(RESULTS.read_text()).items()]
    header = "| Job | fastkrig | Fastest peer | Times as fast |", "|---|---|---|---|"
    table = "\n".join([MARK, "", *header, *rows, "", MARK])
    text = re.sub(f"{MARK}.*{MARK}", lambda _: table, PAGE.read_text("utf-8"), flags=re.DOTALL)
    PAGE.write_text(text, "utf-8")


if __name__ == "__main__":
    write()

"""Timing several libraries, each in a process of its own, and reporting results as tables."""

import multiprocessing
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "FASTKRIG_NUM_THREADS",
)
# A library's idle threads spin for a while, which would slow the next library down.
REST = 0.25
ROUND = 0.2
# The least that a program with compiled code costs to start.
BARE = "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1.0)\n"
# The tables of the running job, which has this process to itself.
TABLES = []


class Table:
    """A table of the running job. Its targets are printed, and are not published."""

    def __init__(self, title, *heads, targets=""):
        self.heads = heads
        self.rows = []
        TABLES.append({"title": title, "heads": heads, "rows": self.rows})
        print(f"\n{title}")
        if targets:
            print(f"  Targets: {targets}")
        self._show(heads)

    def add(self, *cells):
        row = [str(cell) for cell in cells]
        self._show(row)
        self.rows.append(row)

    def _show(self, cells):
        widths = [28, *(max(len(head), 9) for head in self.heads[1:])]
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        print("  " + " | ".join(padded).rstrip(), flush=True)


@dataclass
class Result:
    seconds: float = float("inf")
    score: object = None
    note: str = ""


def _serve(pipe, prepare, arguments):
    """Prepare a call, make it once to compile and score, and then time it whenever asked."""
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        call, score = prepare(*arguments)
        started = time.perf_counter()
        outcome = call()
        pipe.send((time.perf_counter() - started, score and score(outcome)))
    except Exception as error:
        return pipe.send(f"{type(error).__name__}: {error}"[:80])
    while pipe.recv():
        times = []
        repeats = 1
        deadline = time.perf_counter() + ROUND
        while not times or time.perf_counter() < deadline:
            started = time.perf_counter()
            for _ in range(repeats):
                call()
            times.append((time.perf_counter() - started) / repeats)
            repeats = 100 if times[-1] < 1e-4 else 1
        pipe.send(min(times))


def race(entrants, threads=2, rounds=5, patience=120.0):
    """Return each entrant's best time and score.

    `entrants` maps a name to (prepare, arguments), where `prepare` returns the call to time and a
    function that scores its outcome, or None. The entrants take turns, so that a busy spell of the
    machine falls on all of them. One that is ten times slower than another peer is timed once.
    """
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    context = multiprocessing.get_context("spawn")
    results = {}
    running = {}
    for name, (prepare, arguments) in entrants.items():
        pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, prepare, arguments), daemon=True)
        process.start()
        theirs.close()
        try:
            answer = pipe.recv() if pipe.poll(patience) else f"over {patience:g} s"
        except EOFError:
            answer = "crashed"
        if isinstance(answer, str):
            results[name] = Result(note=answer)
            process.kill()
        else:
            results[name] = Result(*answer)
            running[name] = (pipe, process)
    for turn in range(rounds):
        peers = [result.seconds for name, result in results.items() if "fastkrig" not in name]
        for name, (pipe, _) in running.items():
            seconds = results[name].seconds
            is_far_behind = seconds > max(10 * min(peers, default=seconds), 1.0)
            if "fastkrig" in name or not (is_far_behind or seconds * (turn + 1) > 30):
                time.sleep(REST)
                pipe.send(True)
                results[name].seconds = min(seconds, pipe.recv())
    for pipe, process in running.values():
        pipe.send(False)
        process.join()
    return results


def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def peak_bytes():
    """Return the most memory that this process has held. `ru_maxrss` would count its parent's."""
    status = Path("/proc/self/status").read_text().split()
    return 1024 * int(status[status.index("VmHWM:") + 1])


def in_digits(value, digits=2):
    return f"{float(f'{value:.{digits}g}'):,g}"


def in_units(seconds):
    for unit, size in ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size or unit == "µs":
            return f"{in_digits(seconds / size, 3)} {unit}"


def report(title, results, target=None, score_name="RMSE"):
    """Print every result, and record fastkrig's time beside the fastest peer's."""
    print(f"\n{title}")
    for name, result in results.items():
        score = "" if result.score is None else f"   {score_name} {result.score:.4g}"
        print(f"  {name:<22}{result.note or in_units(result.seconds):>12}{score}")
    ours = results["fastkrig"]
    if ours.note:
        raise RuntimeError(f"fastkrig did not finish: {ours.note}")
    if "LAPACK" in results:
        print(f"  => {ours.seconds / results['LAPACK'].seconds:.2f} of the time of potrf + potri")
    peers = {n: r for n, r in results.items() if n != "LAPACK" and "fastkrig" not in n}
    peer = ""
    ratio = ""
    if peers:
        name = min(peers, key=lambda name: peers[name].seconds)
        fastest = peers[name]
        peer = f"{name}, {fastest.note or in_units(fastest.seconds)}"
        if not fastest.note:
            ratio = in_digits(fastest.seconds / ours.seconds)
    heads = "Job", "fastkrig", "Fastest peer", "Times as fast"
    table = Table("Times beside the fastest peer", *heads, targets=target)
    table.add(title, in_units(ours.seconds), peer, ratio)


def report_errors(title, results):
    """Record the scores of a race, since a fast answer counts only if it is good."""
    table = Table("Test errors in those races", "Job", "fastkrig's RMSE", "Peer's RMSE")
    for name, result in results.items():
        if name != "fastkrig":
            theirs = result.note or in_digits(result.score)
            table.add(title, in_digits(results["fastkrig"].score), f"{name}, {theirs}")

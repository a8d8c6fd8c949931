"""Timing several libraries in one run, each in a process of its own."""

import multiprocessing
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"
# A library's idle threads spin for a while, which would slow the next library down.
REST = 0.25
ROUND = 0.2
# The least that a program with compiled code costs to start.
BARE = "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1.0)\n"
# The seconds and the note of each entrant in each race of this run, by the race's title.
RECORDS = {}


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


def in_units(seconds):
    for unit, size in ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size or unit == "µs":
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def report(title, results, target=None, score_name="RMSE"):
    """Print every result, and fastkrig's lead over the fastest peer."""
    print(f"\n{title}")
    RECORDS[title] = {name: [r.seconds, r.note] for name, r in results.items()}
    for name, result in results.items():
        score = "" if result.score is None else f"   {score_name} {result.score:.4g}"
        print(f"  {name:<22}{result.note or in_units(result.seconds):>12}{score}")
    peers = {n: r.seconds for n, r in results.items() if n != "LAPACK" and "fastkrig" not in n}
    ours = results["fastkrig"].seconds
    if peers and min(peers.values()) < float("inf"):
        fastest = min(peers, key=peers.get)
        wanted = f" (target {target:g})" if target else ""
        print(f"  => {peers[fastest] / ours:.3g} times as fast as {fastest}{wanted}", flush=True)
    if "LAPACK" in results:
        print(f"  => {ours / results['LAPACK'].seconds:.2f} of the time of potrf + potri")

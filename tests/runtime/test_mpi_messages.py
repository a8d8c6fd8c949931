"""Exchanges between ranks, with threads in the place of MPI's processes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fastkrig.runtime import mpi


class Communicator:
    def __init__(self, rank, slots, barrier):
        self.rank = rank
        self.size = len(slots)
        self.slots = slots
        self.barrier = barrier
        self.longest = 0

    def allgather(self, value):
        self.slots[self.rank] = value
        self.barrier.wait()
        values = list(self.slots)
        self.barrier.wait()
        parts = [value[1] if isinstance(value, tuple) else value for value in values]
        self.longest = max(self.longest, sum(map(len, parts)))
        return values


def test_a_large_gather_is_split(monkeypatch):
    monkeypatch.setattr(mpi, "BYTES_A_GATHER", 3000)
    slots = [None] * 3
    barrier = threading.Barrier(3, timeout=60)
    ranks = [Communicator(rank, slots, barrier) for rank in range(3)]
    values = [np.arange(5000.0), np.arange(3.0), np.arange(700.0)]
    with ThreadPoolExecutor(3) as pool:
        results = list(
            pool.map(lambda comm: mpi.Team(comm).gather("step", values[comm.rank]), ranks)
        )
    assert all(all(map(np.array_equal, result, values)) for result in results)
    assert ranks[0].longest <= 3000

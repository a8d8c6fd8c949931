"""Recursive co-kriging of a simulator that comes in several fidelities."""

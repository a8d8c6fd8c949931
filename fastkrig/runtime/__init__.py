"""Threads, MPI, memory limits, progress bars and text output."""

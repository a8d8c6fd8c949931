"""Checking what users pass: options, arrays, tables, distributions and functions."""

"""The public functions for jitted callers, which check their arguments and return statuses."""

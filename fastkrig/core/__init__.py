"""The jitted loops. They take float64 arrays, write into the caller's buffers and never allocate.

Nothing here checks its arguments, and nothing here is public.
"""

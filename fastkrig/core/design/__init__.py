"""The search for maximin designs."""

"""Models: thin classes that check input, call the core and raise errors."""

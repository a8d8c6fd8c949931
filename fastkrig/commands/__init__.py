"""What the commands of `python -m fastkrig` do."""

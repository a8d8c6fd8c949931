"""The ask-and-tell loop, its history and files, and the drivers that run it."""

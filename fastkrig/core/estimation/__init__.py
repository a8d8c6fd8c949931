"""Maximum likelihood: the likelihood's algebra, the multi-start search, and whole small fits."""

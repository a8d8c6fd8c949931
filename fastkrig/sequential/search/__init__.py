"""Where a study may search, and how it maximises a criterion there."""

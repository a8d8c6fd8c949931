"""The ways to solve with a correlation matrix, behind one pair of protocols."""

"""The Gaussian process: observations, trend, posterior and sample paths."""

"""The covariances between the submodels of nested kriging, and their aggregation."""

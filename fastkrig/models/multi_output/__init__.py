"""Several outputs, each with a model of its own or through their principal components."""

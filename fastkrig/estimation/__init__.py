"""Hyperparameters, their likelihood and priors, and the searches and samplers for them."""

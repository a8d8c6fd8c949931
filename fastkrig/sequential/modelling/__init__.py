"""The models that follow a study, and what a criterion asks of them."""

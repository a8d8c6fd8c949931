"""What a study returns: a minimum, a Pareto front or an excursion set."""

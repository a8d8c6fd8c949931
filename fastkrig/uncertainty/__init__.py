"""From a surrogate to an answer: propagating uncertain inputs, and calibrating parameters."""

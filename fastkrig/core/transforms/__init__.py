"""Maps of the inputs and the output, one number at a time."""

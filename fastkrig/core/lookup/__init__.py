"""The evaluator of lookup tables, from which their C source is generated too."""

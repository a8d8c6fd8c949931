"""Kernel matrices and their derivatives."""

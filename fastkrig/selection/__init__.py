"""Choosing inputs and models."""

"""Numerical tools for compiled code. Nothing here knows of the model."""

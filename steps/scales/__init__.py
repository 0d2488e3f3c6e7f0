"""Moves of the scales of the blocks of coefficients."""

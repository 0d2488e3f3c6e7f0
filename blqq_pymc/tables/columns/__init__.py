"""Typing a stored column as numbers, booleans or levels."""

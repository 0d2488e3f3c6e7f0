"""Compiled passes over rows and draws, for large jobs under a law that is a sum of normal components."""

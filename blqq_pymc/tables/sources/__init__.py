"""Readers: each gives the columns of a file, or of a table in memory, as they are stored."""

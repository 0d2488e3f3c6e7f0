"""The models that the paper compares itself with, fitted to a `Problem` whose rows are complete."""

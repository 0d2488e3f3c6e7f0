"""What mixture errors plug into the engine: their kernel, and the means to sample them quickly."""

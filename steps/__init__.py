"""How it is sampled: compiled kernels, and thin PyMC step classes over them."""

"""What is believed: design matrices, priors, PyMC graphs and the comparison models."""

"""From formulas and rows to design matrices and coded responses. Nothing here knows of priors or errors."""

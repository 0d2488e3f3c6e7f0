"""The sampler for random intercepts, which takes the general one through each grouping in turn."""

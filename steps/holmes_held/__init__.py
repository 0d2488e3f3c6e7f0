"""The sampler of Kang et al. (section 4.2), after Holmes and Held (2006)."""

"""Joint Bayesian regression of one binary and one continuous outcome."""

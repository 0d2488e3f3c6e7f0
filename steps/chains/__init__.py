"""What every sampler shares: running chains, warming them up, and diagnosing them."""

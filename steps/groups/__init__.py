"""What random intercepts plug into the engine: a Gibbs block for each grouping, and moves between them."""

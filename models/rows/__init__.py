"""What is known of the rows besides their columns: weights, survey designs, groupings and selection."""

"""What a fit holds: a frozen record of its specification, draws, run, cautions and rows."""

"""What formulas for σ and ρ, an ordinal z and a censored y plug into the engine: one kernel for them all."""

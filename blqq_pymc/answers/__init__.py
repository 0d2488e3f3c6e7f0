"""What a fit says: estimates, predictions, risks, effects and likelihoods, as functions of its record."""

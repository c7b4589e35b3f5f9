"""Sequential Monte Carlo on normal scores, whose prior is the standard normal law."""

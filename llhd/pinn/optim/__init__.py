"""Optimisers, the weights of noisy data, and the last linear step."""

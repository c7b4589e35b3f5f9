"""Held-out runs, calibrated intervals and the error to expect."""

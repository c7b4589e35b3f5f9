"""A GP's sums over the runs of each query's window: its mean and its explained variance."""

"""From the user's model, data, noise and priors to one checked statement."""

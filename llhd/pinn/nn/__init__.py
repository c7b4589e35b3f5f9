"""Networks, with their derivatives and Jacobians."""

"""A tanh network's values and derivatives by Taylor mode, with its gradient and Jacobian."""

"""Local and global Gaussian processes, and the fitted state that holds them."""

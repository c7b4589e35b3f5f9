"""Problems from outside the paper, and classical solvers that give their references."""

"""A frozen model's sum: splines, a k-d tree, and a short kernel expansion in each cell."""

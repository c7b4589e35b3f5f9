"""Kernel families, GPyTorch's kernels, and the warped covariance."""

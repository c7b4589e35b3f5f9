"""One function of solved windows and queries: by tensors, Numba or Triton."""

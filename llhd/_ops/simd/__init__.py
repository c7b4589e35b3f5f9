"""What the Numba kernels stand on: SIMD vectors, threads and a disk cache."""

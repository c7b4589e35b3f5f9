"""Support for the Numba kernels: SIMD vectors, threads and a disk cache."""

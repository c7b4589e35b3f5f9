"""The paper's comparisons, their rival methods and test functions, and the benchmarks."""

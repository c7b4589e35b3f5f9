label: Sobol
method: sobol

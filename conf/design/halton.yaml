label: Halton
method: halton

label: Grid
method: grid

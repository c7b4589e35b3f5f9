{}  # curves.csv and curves.png alone, which every logger adds to.

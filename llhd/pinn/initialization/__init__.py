"""What is found before training: the fields' scales, their frequencies and their local features."""

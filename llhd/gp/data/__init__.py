"""The runs as they come in: inputs, outputs, repeats and transforms."""

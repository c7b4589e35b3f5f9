"""The residuals, their weights and their points."""

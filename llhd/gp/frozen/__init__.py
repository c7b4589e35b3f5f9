"""A model for prediction alone: short expansions in cells, made to a tolerance."""

"""A problem with parameters is a family, which has a member for each of their values."""

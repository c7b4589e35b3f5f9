"""Which runs predict a query."""

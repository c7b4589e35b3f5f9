"""Training that chooses its own time slabs, networks and steps."""

"""The fused operations. Each has a reference form in tensor operations, and faster ones."""

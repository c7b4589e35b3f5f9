"""One run of training: its options, loop, checkpoint and result."""

"""What depends on the device: its budget, its memory, its precision and its transfers."""

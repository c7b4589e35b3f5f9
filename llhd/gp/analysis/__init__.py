"""What is asked of a fitted emulator."""

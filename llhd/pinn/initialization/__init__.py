"""What a problem tells before training: its scales, frequencies and fine places."""

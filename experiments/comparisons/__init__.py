"""One module per figure or table of the paper. ``runner`` describes what each provides."""

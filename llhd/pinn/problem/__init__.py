"""From the user's equation and conditions to the terms of a loss."""

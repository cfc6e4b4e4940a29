"""Risk limits and halts."""

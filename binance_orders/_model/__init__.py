"""Orders, replies, events and symbol rules. No I/O."""

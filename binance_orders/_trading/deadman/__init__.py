"""The dead-man switch, and the countdown on the exchange that switches share."""

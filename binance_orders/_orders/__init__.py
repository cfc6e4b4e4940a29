"""One record per order and its state machine; sending, cancelling and resolving; handles."""

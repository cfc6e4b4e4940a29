"""What is built on orders: quotes and the dead-man switch."""

"""Price streams and the local order book."""

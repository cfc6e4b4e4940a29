"""The benchmark harness. It drives the public API against a simulator in another process."""

"""A model-based test: everything that the client says is compared with the simulator's books."""

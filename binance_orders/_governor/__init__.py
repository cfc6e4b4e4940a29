"""The rate-limit governor: bucket arithmetic, its queue and the shared store."""

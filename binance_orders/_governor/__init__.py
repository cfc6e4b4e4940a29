"""The rate-limit governor: buckets, the floors that divide them, the queue and the shared store."""

"""One governed request, with its retries, pauses, clock and listing. It knows nothing of orders."""

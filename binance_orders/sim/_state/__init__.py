"""The simulated exchange's books, prices, limits and rules."""

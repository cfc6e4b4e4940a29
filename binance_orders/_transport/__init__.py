"""Connections to the exchange, and the exchange's clock."""

"""Reads files of market data, and plays them into the exchange."""

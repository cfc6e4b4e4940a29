"""The account as the exchange reports it: the user stream, positions, the tracker and history."""

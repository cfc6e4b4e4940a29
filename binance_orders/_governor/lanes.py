"""The classes of request, in the order in which they are served, and each one's floor."""

from __future__ import annotations

# The first two are exits whose weight was set aside beforehand: cancels of what rests, and renewals of
# countdowns, which listen keys join.
PULL, RENEWAL, EXIT, QUOTE, ENTRY, UPKEEP, READ = LANES = range(7)

# As fractions of a limit, less its reserve and what is set aside.
ORDER_FLOORS = {EXIT: 0.10, QUOTE: 0.45, ENTRY: 0.45}
WEIGHT_FLOORS = {EXIT: 0.15, QUOTE: 0.20, ENTRY: 0.25, UPKEEP: 0.20, READ: 0.20}

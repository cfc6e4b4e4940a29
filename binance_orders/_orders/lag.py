"""How far Binance's reads can be behind its books, in seconds. A new order can stay invisible for as long."""

from __future__ import annotations

USUAL_LAG = 1.0
LONG_LAG = 10.0  # a second look comes after this
LONGEST_LAG = 60.0  # unless reads are seen to be further behind

USUAL_LAG_MS, LONG_LAG_MS, LONGEST_LAG_MS = (int(1000 * it) for it in (USUAL_LAG, LONG_LAG, LONGEST_LAG))

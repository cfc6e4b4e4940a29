"""`doctor --trade`: the smallest orders through their whole life, and what Binance does not document."""

"""`python -m binance_orders`: the same as the `binance-orders` command."""

from binance_orders._cli import main

raise SystemExit(main())

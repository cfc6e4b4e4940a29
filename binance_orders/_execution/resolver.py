"""An `OutcomeUnknown` that release 1748fc9 pickled names this module's `Claim`."""

from binance_orders._orders.resolver import Claim

__all__ = ["Claim"]

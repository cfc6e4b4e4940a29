"""An `OutcomeUnknown` that release 1748fc9 pickled names this module's `Claim`, and calls it when loaded."""

from binance_orders._orders.unknown import from_first_release as Claim

__all__ = ["Claim"]

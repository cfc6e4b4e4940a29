"""Binance futures orders for asyncio: the whole rate budget, no order lost or doubled, little overhead.

What this module, `binance_orders.errors` and `binance_orders.sim` export is public. Names that begin
with an underscore are not.
"""

import importlib as _importlib
import logging as _logging
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from binance_orders._public import *  # noqa: F403
    from binance_orders._public import __all__ as __all__
else:
    # They load at the first use of any, since pytest imports this package in every project that has it installed.
    def __getattr__(name):
        if name in ("__all__", "errors", "backtest", "paper", "run") or name[:1].isupper():
            public = _importlib.import_module("binance_orders._public")
            globals().update({it: getattr(public, it) for it in [*public.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        return sorted({*__getattr__("__all__"), *globals()})


_logging.getLogger("binance_orders").addHandler(_logging.NullHandler())

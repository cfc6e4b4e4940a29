"""The symbols that the simulator lists, and their prices."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any

from binance_orders.errors import ConfigurationError
from binance_orders.sim._state.candles import Candles
from binance_orders.sim._state.depth import Depth, Level, opposite
from binance_orders.sim._state.records import CONDITIONAL_TYPES

BAND = Decimal("0.05")  # the PERCENT_PRICE band, and the threshold of price protection


def amount(name: str, value: object, *, zero: bool = False) -> Decimal:
    """A setting as a positive decimal."""
    try:
        number = Decimal(str(value).strip())
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or number < 0 or not (number or zero) or abs(number.adjusted()) > 18:
        raise ConfigurationError(f"{name} must be a positive number, got {value!r}")
    return number


@dataclass(slots=True)
class Instrument:
    """One symbol. Without a recorded `depth`, the best bid and ask are a tick either side of `last`."""

    symbol: str
    last: Decimal
    mark: Decimal
    tick: Decimal
    step: Decimal
    min_notional: Decimal
    contract_size: int | None = None
    status: str = "TRADING"
    delisted: bool = False
    depth: Depth | None = None
    funding_rate: Decimal = Decimal("0.0001")
    ticker_id: int = 1
    depth_id: int = 1
    trade_id: int = 0
    traded_ms: int = 1
    tradfi: bool = False
    next_funding_ms: int = 0  # where market data gives it
    highest: Decimal | None = (
        None  # these two replace the usual limits on a price, and on limit and market orders
    )
    lots: tuple[Decimal, Decimal] | None = None
    band: Decimal = BAND
    real_entry: dict[str, Any] | None = None  # in the `exchangeInfo` of an exchange that is followed
    why_stale: Callable[[], str | None] = lambda: None  # of the prices of that exchange
    candles: Candles = field(default_factory=Candles)
    # When it was settled, the rate and the mark.
    fundings: deque[tuple[int, Decimal, Decimal]] = field(default_factory=lambda: deque(maxlen=1000))

    @property
    def market(self) -> str:
        return "dapi" if self.contract_size else "fapi"

    @property
    def has_ended(self) -> bool:
        """Whether it has stopped trading for good, so that its streams are silent."""
        return self.status in ("SETTLING", "DELIVERED", "CLOSE")

    @property
    def pair(self) -> str:
        return self.symbol.partition("_")[0]

    @property
    def quote_asset(self) -> str:
        if self.real_entry is not None:
            return str(self.real_entry["quoteAsset"])
        return "USD" if self.contract_size else next(filter(self.pair.endswith, ("USDC", "BTC")), "USDT")

    @property
    def base_asset(self) -> str:
        return self.pair.removesuffix(self.quote_asset)

    @property
    def margin_asset(self) -> str:
        return self.base_asset if self.contract_size else self.quote_asset

    @property
    def max_price(self) -> Decimal:
        return self.highest or self.tick * 100_000_000

    def max_quantity(self, market_order: bool) -> Decimal:
        if self.lots is not None:
            return self.lots[market_order]
        return self.step * (120_000 if market_order else 1_000_000)

    def touch(self, side: str) -> Decimal:
        """The price at which `side` takes liquidity."""
        return self.best(opposite(side))[0]

    def best(self, side: str) -> Level:
        """The best of the others' orders on a side."""
        if self.depth is not None and (level := next(self.depth.walk(side), None)) is not None:
            return level
        price = self.last + self.tick if side == "SELL" else max(self.tick, self.last - self.tick)
        return price, self.max_quantity(True)

    def book(self) -> Depth:
        """What `depth` and its stream show."""
        return self.depth or Depth.around(self.last, self.tick, self.max_quantity(True))

    def on_grid(self, price: Decimal) -> Decimal:
        return max(1, round(price / self.tick)) * self.tick

    def value(self, quantity: Decimal, price: Decimal) -> Decimal:
        """What a quantity is worth, in the margin asset."""
        return quantity * self.contract_size / price if self.contract_size else quantity * price

    def profit(self, signed_quantity: Decimal, entry: Decimal, price: Decimal) -> Decimal:
        """What a position gains as the price goes from `entry` to `price`."""
        change = self.value(signed_quantity, price) - self.value(signed_quantity, entry)
        return round(-change if self.contract_size else change, 8)

    def listing(self, max_open_orders: int) -> dict[str, Any]:
        """The symbol's entry in `exchangeInfo`."""
        if self.real_entry is not None:
            return self.real_entry
        tick, step = f"{self.tick:f}", f"{self.step:f}"
        filters: list[dict[str, Any]] = [
            {
                "filterType": "PRICE_FILTER",
                "minPrice": tick,
                "maxPrice": f"{self.max_price:f}",
                "tickSize": tick,
            },
            *(
                {
                    "filterType": name,
                    "minQty": step,
                    "maxQty": f"{self.max_quantity(market):f}",
                    "stepSize": step,
                }
                for name, market in (("LOT_SIZE", False), ("MARKET_LOT_SIZE", True))
            ),
            {"filterType": "MAX_NUM_ORDERS", "limit": max_open_orders},
            {
                "filterType": "PERCENT_PRICE",
                "multiplierUp": str(1 + BAND),
                "multiplierDown": str(1 - BAND),
                "multiplierDecimal": "4",
            },
        ]
        entry: dict[str, Any] = {
            "symbol": self.symbol,
            "pair": self.pair,
            "contractType": "TRADIFI_PERPETUAL" if self.tradfi else "PERPETUAL",
            "deliveryDate": 4133404800000,
            "onboardDate": 1600000000000,
            "baseAsset": self.base_asset,
            "quoteAsset": self.quote_asset,
            "marginAsset": self.margin_asset,
            "pricePrecision": places(self.tick),
            "quantityPrecision": places(self.step),
            "baseAssetPrecision": 8,
            "quotePrecision": 8,
            "triggerProtect": str(BAND),
            "marketTakeBound": str(BAND),
            "orderTypes": ["LIMIT", "MARKET", *CONDITIONAL_TYPES],
            "timeInForce": ["GTC", "IOC", "FOK", "GTX"],
            "filters": filters,
        }
        if self.contract_size:
            return entry | {"contractStatus": self.status, "contractSize": self.contract_size}
        filters.append({"filterType": "MIN_NOTIONAL", "notional": f"{self.min_notional:f}"})
        entry["timeInForce"].append("GTD")
        return entry | {"status": self.status}


def places(grid: Decimal) -> int:
    """The decimal places that a tick or step is written with, trailing zeros included."""
    return len(f"{grid:f}".partition(".")[2])


def standard() -> dict[str, Instrument]:
    """The symbols that a new simulator lists."""
    rows = (
        ("BTCUSDT", "60000.0", "0.10", "0.001", "50", None),
        ("ETHUSDT", "3000.00", "0.01", "0.001", "20", None),
        ("1000SATSUSDT", "0.00004300", "0.00000001", "1000", "5", None),
        ("币安人生USDT", "0.1500", "0.0001", "1", "5", None),
        ("BTCUSD_PERP", "60000.0", "0.1", "1", "0", 100),
        ("ETHUSD_PERP", "3000.00", "0.01", "1", "0", 10),
    )
    return {
        name: Instrument(
            name, Decimal(price), Decimal(price), Decimal(tick), Decimal(step), Decimal(least), size
        )
        for name, price, tick, step, least, size in rows
    }


def flag(name: str, value: object) -> bool:
    """A setting that is true or false, or the word for one."""
    if (word := str(value).strip().lower()) not in ("true", "false", "1", "0"):
        raise ConfigurationError(f"{name} must be true or false, got {value!r}")
    return word in ("true", "1")

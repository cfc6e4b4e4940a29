"""What the exchange says of an account's money. An absent field is `None`."""

from __future__ import annotations

from decimal import Decimal

from binance_orders._model.replies import Reply


class Income(Reply, frozen=True):
    """One change to a wallet, negative when paid.

    `income_type` is such as `REALIZED_PNL`, `COMMISSION`, `FUNDING_FEE` or `TRANSFER`. `tran_id` is unique within it.
    """

    income_type: str
    income: Decimal
    asset: str
    time: int
    tran_id: int
    symbol: str | None = None
    trade_id: int | None = None
    info: str | None = None


class LeverageBracket(Reply, frozen=True):
    """The most leverage, and the maintenance margin, for positions between a floor and a cap.

    Those are notional on USD-M, and quantities of the base asset on COIN-M. `cum` is the maintenance amount.
    """

    bracket: int
    initial_leverage: int
    maint_margin_ratio: Decimal
    cum: Decimal | None = None
    notional_floor: Decimal | None = None
    notional_cap: Decimal | None = None
    qty_floor: Decimal | None = None
    qty_cap: Decimal | None = None


class CommissionRates(Reply, frozen=True):
    """The account's fees on one symbol, as fractions: 0.0002 is 0.02%."""

    symbol: str
    maker_commission_rate: Decimal
    taker_commission_rate: Decimal
    rpi_commission_rate: Decimal | None = None


class AssetTotals(Reply, frozen=True):
    """The wallet, profit and margin of one margin asset."""

    asset: str
    wallet_balance: Decimal
    unrealized_profit: Decimal | None = None
    margin_balance: Decimal | None = None
    initial_margin: Decimal | None = None
    maint_margin: Decimal | None = None
    position_initial_margin: Decimal | None = None
    open_order_initial_margin: Decimal | None = None
    available_balance: Decimal | None = None
    max_withdraw_amount: Decimal | None = None


class AccountTotals(Reply, frozen=True):
    """Wallet, profit and margin for each asset, and in total. COIN-M has no common unit, so its totals are `None`."""

    assets: tuple[AssetTotals, ...]
    total_wallet_balance: Decimal | None = None
    total_unrealized_profit: Decimal | None = None
    total_margin_balance: Decimal | None = None
    total_initial_margin: Decimal | None = None
    total_maint_margin: Decimal | None = None
    total_position_initial_margin: Decimal | None = None
    total_open_order_initial_margin: Decimal | None = None
    available_balance: Decimal | None = None
    max_withdraw_amount: Decimal | None = None

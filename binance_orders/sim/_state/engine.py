"""Accepts, fills, triggers and ends orders. The rest of the market is a price with unlimited depth, or a recording."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from decimal import Decimal

from binance_orders.sim._state import margins, parse, symbols, triggers, user_events
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.clock import ExchangeClock
from binance_orders.sim._state.depth import Level, is_better, opposite
from binance_orders.sim._state.meter import SimLimits
from binance_orders.sim._state.records import (
    CONDITIONAL_TYPES,
    LIQUIDATED,
    STOP_TRIGGERED,
    ZERO,
    SimOrder,
    SimTrade,
    Stats,
)
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.symbols import Instrument

MAKER_FEE, TAKER_FEE = Decimal("0.0002"), Decimal("0.0005")
_POST_ONLY = ("GTX", "RPI")


class Engine:
    """The matching engine of both markets."""

    def __init__(self, clock: ExchangeClock, limits: SimLimits, stats: Stats) -> None:
        self.instruments = symbols.standard()
        self.accounts: dict[str, Account] = {}
        self.stops_need_position = self.limits_block_closes = False
        self.enforces_margin = False  # resting orders hold it, and a position that lacks it is liquidated
        self.triggers_to_reject = 0
        self.hide_for_ms = 0  # how long new orders stay invisible to queries
        self._clock = clock
        self._limits = limits
        self._stats = stats
        self._order_ids = itertools.count(8_000_000_001)
        self._algo_ids = itertools.count(4_000_000_000_000_001)
        self._trade_ids = itertools.count(500_000_001)
        self._next_expiry = math.inf

    def for_a_trial(self, instrument: Instrument) -> Engine:
        """An engine with the same rules and no accounts, whose orders and fills leave no trace in this one."""
        trial = copy.copy(self)
        trial.instruments, trial.accounts, trial._stats = {instrument.symbol: instrument}, {}, Stats()
        trial._order_ids = trial._algo_ids = trial._trade_ids = itertools.count(1)
        return trial

    def check(self, account: Account, order: SimOrder) -> None:
        """Refuse an order that the books or the prices forbid. A matched price is set here."""
        instrument, book = self.instruments[order.symbol], account.book(order.algo)
        if instrument.status != "TRADING":
            raise Refusal(-4140, "Invalid symbol status for opening position.")
        if instrument.tradfi and not account.signed_for_tradfi:
            raise Refusal(-4411, "Please sign TradFi-Perps agreement contract fapi.")
        if account.reduce_only and not order.reduce_only:
            raise Refusal(
                -4400, "Futures Trading Quantitative Rules violated, only reduceOnly order is allowed."
            )
        holder = book.by_name.get(book.name_key(order.symbol, order.client_order_id, order.algo))
        if holder is not None and holder.is_open:
            raise Refusal(-4116, "ClientOrderId is duplicated.")
        if order.algo and sum(map(len, book.open.values())) >= self._limits.open_algo_orders:
            raise Refusal(-4045, "Reach max stop order limit.")
        if (
            not order.algo
            and order.type != "MARKET"
            and len(book.open[order.symbol]) >= self._limits.open_orders
        ):
            raise Refusal(-2025, "Reach max open order limit.")
        if order.type in CONDITIONAL_TYPES:
            self._check_conditional(account, order, instrument)
        else:
            self._check_immediate(account, order, instrument)

    def accept(self, account: Account, order: SimOrder) -> None:
        """Give a checked order its id and put it in its book."""
        instrument = self.instruments[order.symbol]
        order.order_id = next(self._algo_ids if order.algo else self._order_ids)
        order.time = order.update_time = self._clock.ms()
        order._hidden_until = order.time + self.hide_for_ms if self.hide_for_ms else 0
        if order.callback_rate and not order.activate_price:
            order.activate_price = order._extreme = triggers.working_price(order, instrument)
        if order.good_till_date:
            self._next_expiry = min(self._next_expiry, order.good_till_date)
        account.book(order.algo).add(order)
        if order._parent is None:
            self._stats._accept(order.time)
        user_events.order_changed(account, instrument, order, "NEW")

    def match(self, account: Account, order: SimOrder) -> None:
        """Let a new or changed order take what it can."""
        instrument = self.instruments[order.symbol]
        if order.type in CONDITIONAL_TYPES:
            return
        order._ahead = instrument.depth.queue_at(order.side, order.price) if instrument.depth else None
        if _takes(order, instrument):
            for price, quantity in _liquidity(order, instrument):
                if not (order.is_open and self.fill(account, order, quantity, price, maker=False)):
                    break
        elif order.price == instrument.last and order.time_in_force in ("GTC", "IOC", "GTD"):
            self._prevent_self_trade(account, order)
        if order.is_open and order.time_in_force == "IOC":
            self.end(account, order, "EXPIRED")

    def modify(
        self, account: Account, order: SimOrder, quantity: Decimal, price: Decimal, match: str
    ) -> None:
        """Change a resting limit order. The caller then lets it `match`."""
        instrument = self.instruments[order.symbol]
        price = price or _matched_price(instrument, order.side, match)
        if (quantity, price) == (order.quantity, order.price):
            raise Refusal(-4197 if instrument.contract_size else -5027, "No need to modify the order.")
        parse.check_price_band(instrument, order.side, price)
        if not is_better(opposite(order.side), price, instrument.touch(order.side)):
            _require_fresh_prices(instrument)
        if self.enforces_margin and not order.reduce_only:
            changed = dataclasses.replace(order, quantity=quantity, price=price)
            if not margins.can_afford(account, changed, self.instruments):
                raise Refusal(-2019, "Margin is insufficient.")
        order.quantity, order.price, order.price_match = quantity, price, match
        order.update_time = self._clock.ms()
        self._stats.modified += 1
        if quantity <= order.executed_qty or (
            order.time_in_force in _POST_ONLY and _takes(order, instrument)
        ):
            self.end(account, order, "CANCELED")
        else:
            user_events.order_changed(account, instrument, order, "AMENDMENT")

    def end(self, account: Account, order: SimOrder, status: str) -> None:
        """Take an open order out of its book."""
        self._stats.cancelled += status == "CANCELED"
        order.status, order.update_time = status, self._clock.ms()
        account.book(order.algo).retire(order)
        what = "EXPIRED" if status == "EXPIRED_IN_MATCH" else status
        user_events.order_changed(account, self.instruments[order.symbol], order, what)
        self._finish_parent(account, order)

    def cancel_all(self, account: Account, symbol: str, algo: bool) -> None:
        for order in list(account.book(algo).open[symbol].values()):
            self.end(account, order, "CANCELED")

    def take_over(self, account: Account, order: SimOrder, *, adl: bool) -> None:
        """Reduce a position by an order of the exchange's own. A liquidation first expires the symbol's orders."""
        instrument = self.instruments[order.symbol]
        for algo in () if adl else (False, True):
            for other in list(account.book(algo).open[order.symbol].values()):
                other._expiry_reason = LIQUIDATED
                self.end(account, other, "EXPIRED")
        order.client_order_id = "adl_autoclose" if adl else f"autoclose-{self._clock.ms()}"
        order.price, order.time_in_force, order.orig_type = (
            instrument.on_grid(instrument.mark),
            "IOC",
            order.type,
        )
        self.accept(account, order)
        self.fill(account, order, order.quantity, order.price, maker=False)

    def liquidate_if_due(self, instrument: Instrument) -> None:
        """A loss beyond the margin falls on the insurance fund."""
        asset = instrument.margin_asset
        for account in self.accounts.values() if self.enforces_margin else ():
            for order, most in (due := margins.due_liquidations(account, asset, self.instruments)):
                least = account.wallets[asset] - most
                self.take_over(account, order, adl=False)
                account.wallets[asset] = max(least, account.wallets[asset])
                self._stats.liquidations += 1
            if due:
                account.wallets[asset] = max(ZERO, account.wallets[asset])

    def pay_funding(self, instrument: Instrument, rate: Decimal) -> None:
        instrument.fundings.append((self._clock.ms(), rate, instrument.mark))
        for account in self.accounts.values():
            held = sum(
                (it.amount for key, it in account.holdings.items() if key[0] == instrument.symbol), ZERO
            )
            if income := round(-rate * instrument.value(held, instrument.mark), 8):
                now, number = self._clock.ms(), account.funding[-1][1] + 1 if account.funding else 1
                account.wallets[instrument.margin_asset] += income
                account.funded[instrument.margin_asset] += income
                account.funding.append((now, number, instrument.symbol, income))
                user_events.funded(account, instrument, income, now)

    def fill(
        self, account: Account, order: SimOrder, most: Decimal, price: Decimal, *, maker: bool
    ) -> Decimal:
        """Fill up to `most` of an order. Returns how much was filled."""
        quantity = min(most, order.quantity - order.executed_qty)
        if order.reduce_only:
            quantity = min(quantity, account.reducible(order))
        if quantity:
            self._trade(account, order, quantity, price, maker)
            for other in list(account.orders.open[order.symbol].values()):
                if other.reduce_only and other.type not in CONDITIONAL_TYPES and not account.reducible(other):
                    self.end(account, other, "EXPIRED")
        return quantity

    def move(self, instrument: Instrument, volume: Decimal | None) -> None:
        """The prices have changed: fill what `last` has reached, up to `volume` per account, and trigger."""
        self.expire()
        for account in self.accounts.values():
            resting = list(account.orders.open[instrument.symbol].values())
            reached = [
                order for order in resting if order.type == "LIMIT" and _crossed(order, instrument.last)
            ]
            left = volume
            for order in sorted(reached, key=lambda it: (-abs(it.price - instrument.last), it.update_time)):
                if order.is_open:
                    done = self.fill(
                        account, order, order.quantity if left is None else left, order.price, maker=True
                    )
                    left = None if left is None else left - done
            self._fire_stops(account, instrument)

    def pass_by(
        self, instrument: Instrument, prices: dict[str, Decimal], hit: str = "", quantity: Decimal = ZERO
    ) -> None:
        """A recorded market has reached `prices`, by side, and traded `quantity` against the side that is `hit`."""
        self.expire()
        for account in self.accounts.values():
            if not (account.orders.open[instrument.symbol] or account.algo_orders.open[instrument.symbol]):
                continue
            left = quantity
            for order in sorted(
                account.orders.open[instrument.symbol].values(), key=lambda it: it.update_time
            ):
                if not (order.is_open and order.type == "LIMIT" and prices):
                    continue
                if is_better(order.side, order.price, prices[order.side]):
                    self.fill(account, order, order.quantity, order.price, maker=True)
                elif (order.side, order.price) == (hit, prices[order.side]) and order._ahead is not None:
                    over, order._ahead = (
                        left - order._ahead,
                        max(ZERO, order._ahead - quantity),
                    )
                    left -= self.fill(account, order, max(ZERO, over), order.price, maker=True)
            self._fire_stops(account, instrument)

    def join_queues(self, instrument: Instrument) -> None:
        """Put each order whose level the recording now shows at the back of that level."""
        for account in self.accounts.values():
            for order in account.orders.open[instrument.symbol].values():
                if order._ahead is None and instrument.depth is not None:
                    order._ahead = instrument.depth.queue_at(order.side, order.price)

    def _fire_stops(self, account: Account, instrument: Instrument) -> None:
        for order in [
            it for algo in (False, True) for it in account.book(algo).open[instrument.symbol].values()
        ]:
            if order.is_open and order.type in CONDITIONAL_TYPES and triggers.fires(order, instrument):
                self._trigger(account, order, instrument)

    def expire(self) -> None:
        """End the good-till-date orders whose time has come."""
        if self._next_expiry == math.inf or (now := self._clock.ms()) < self._next_expiry:
            return
        self._next_expiry = math.inf
        for account in self.accounts.values():
            for order in account.orders.all_open() + account.algo_orders.all_open():
                if order.good_till_date > now:
                    self._next_expiry = min(self._next_expiry, order.good_till_date)
                elif order.good_till_date:
                    self.end(account, order, "EXPIRED")

    def _check_conditional(self, account: Account, order: SimOrder, instrument: Instrument) -> None:
        if triggers.reached(order, instrument):
            raise Refusal(-2021, "Order would immediately trigger.")
        if (
            self.stops_need_position
            and order.reduce_only
            and not (order.close_position or account.reducible(order))
        ):
            raise Refusal(-2022, "ReduceOnly Order is rejected.")
        if order.close_position:
            if not account.reducible(order):
                raise Refusal(-4509, "Time in Force (TIF) GTE can only be used with open positions.")
            for other in account.book(order.algo).open[order.symbol].values():
                if other.close_position and (other.side, other.type) == (order.side, order.type):
                    raise Refusal(-4130, "An open order with closePosition in this direction already exists.")

    def _check_immediate(self, account: Account, order: SimOrder, instrument: Instrument) -> None:
        if order.type == "LIMIT":
            order.price = order.price or _matched_price(instrument, order.side, order.price_match)
            parse.check_price_band(instrument, order.side, order.price)
        elif _is_outside_the_band(instrument, order.side):
            raise Refusal(
                -4131, "The counterparty's best price does not meet the PERCENT_PRICE filter limit."
            )
        if _takes(order, instrument) and not order.trigger_time:
            _require_fresh_prices(instrument)
        if order.reduce_only:
            if not self._has_room_to_reduce(account, order):
                raise Refusal(-2022, "ReduceOnly Order is rejected.")
        else:
            value = instrument.value(order.quantity, order.price or instrument.mark)
            if value < instrument.min_notional:
                raise Refusal(-4164, f"Order's notional must be no smaller than {instrument.min_notional}.")
            if not self._can_afford(account, order, instrument, value):
                raise Refusal(-2019, "Margin is insufficient.")
        if order.time_in_force in _POST_ONLY and _takes(order, instrument):
            raise Refusal(-5022, "The Post Only order could not be executed as maker, and is rejected.")
        if (
            order.time_in_force == "FOK"
            and sum(it for _, it in _liquidity(order, instrument)) < order.quantity
        ):
            raise Refusal(-5021, "The FOK order could not be filled immediately, and is rejected.")

    def _can_afford(self, account: Account, order: SimOrder, instrument: Instrument, value: Decimal) -> bool:
        if self.enforces_margin:
            return margins.can_afford(account, order, self.instruments)
        available = account.available(instrument.margin_asset, self.instruments)
        return (
            order.quantity <= account.reducible(order)
            or value / account.leverage_of(order.symbol) <= available
        )

    def _has_room_to_reduce(self, account: Account, order: SimOrder) -> bool:
        """Resting reduce-only orders have first call on the position, unless a market order is for all of it."""
        held = account.reducible(order)
        covered = sum(
            it.quantity - it.executed_qty
            for it in account.orders.open[order.symbol].values()
            if it.reduce_only and it.type == "LIMIT" and it.side == order.side
        )
        if order.type != "MARKET":
            return covered < held
        if order.quantity < held:
            return covered + order.quantity <= held
        return bool(held) and not (covered and self.limits_block_closes)

    def _prevent_self_trade(self, account: Account, taker: SimOrder) -> None:
        mode = taker.self_trade_prevention_mode
        for maker in list(account.orders.open[taker.symbol].values()):
            if (
                mode != "NONE"
                and taker.is_open
                and maker.side != taker.side
                and (maker.type, maker.price) == ("LIMIT", taker.price)
            ):
                if mode != "EXPIRE_TAKER":
                    self.end(account, maker, "EXPIRED_IN_MATCH")
                if mode != "EXPIRE_MAKER":
                    self.end(account, taker, "EXPIRED_IN_MATCH")

    def _trade(
        self, account: Account, order: SimOrder, quantity: Decimal, price: Decimal, maker: bool
    ) -> None:
        instrument, now = self.instruments[order.symbol], self._clock.ms()
        holding = account.holdings[order.symbol, order.position_side]
        profit = holding.trade(instrument, quantity if order.side == "BUY" else -quantity, price)
        fee = round(instrument.value(quantity, price) * (MAKER_FEE if maker else TAKER_FEE), 8)
        account.wallets[instrument.margin_asset] += profit - fee
        spent = order.avg_price * order.executed_qty + price * quantity
        order.executed_qty += quantity
        order.avg_price = round(spent / order.executed_qty, 8)
        order.status = "FILLED" if order.executed_qty == order.quantity else "PARTIALLY_FILLED"
        order.update_time = holding.update_time = now
        trade_id = next(self._trade_ids)
        fill = SimTrade(
            trade_id,
            order.order_id,
            order.symbol,
            order.side,
            order.position_side,
            price,
            quantity,
            maker,
            fee,
            profit,
            now,
        )
        account.trades.append(fill)
        account.on_fill(fill)
        self._stats.trades += 1
        user_events.filled(account, instrument, order, fill)
        if not order.is_open:
            account.orders.retire(order)
            self._finish_parent(account, order)

    def _trigger(self, account: Account, stop: SimOrder, instrument: Instrument) -> None:
        """An algo order creates a child under its own client id; a legacy stop becomes the order itself."""
        stop.trigger_time = self._clock.ms()
        live = dataclasses.replace(stop, algo=False, _parent=stop, _extreme=None, callback_rate=Decimal(0))
        live.type = "LIMIT" if stop.type in ("STOP", "TAKE_PROFIT") else "MARKET"
        live.quantity = account.reducible(stop) if stop.close_position else stop.quantity
        try:
            if self.triggers_to_reject > 0:
                self.triggers_to_reject -= 1
                raise Refusal(-2019, "Margin is insufficient.")
            if stop.algo:
                self.check(account, live)
            else:
                self._check_immediate(account, live, instrument)
        except Refusal:
            self.end(account, stop, "REJECTED" if stop.algo else "EXPIRED")
            return
        if stop.algo:
            stop._child = live
            self.accept(account, live)
            self.end(account, stop, "TRIGGERED")
        else:
            stop.update_time = stop.trigger_time
            spent = dataclasses.replace(stop, status="EXPIRED", _expiry_reason=STOP_TRIGGERED)
            user_events.order_changed(account, instrument, spent, "EXPIRED")
            stop.type, stop.quantity, stop.price = live.type, live.quantity, live.price
            user_events.order_changed(account, instrument, stop, "NEW")
        self.match(account, live if stop.algo else stop)

    def _finish_parent(self, account: Account, child: SimOrder) -> None:
        if (stop := child._parent) is not None:
            stop.status, stop.update_time, child._parent = "FINISHED", child.update_time, None
            user_events.order_changed(account, self.instruments[stop.symbol], stop, "FINISHED")


def _require_fresh_prices(instrument: Instrument) -> None:
    if reason := instrument.why_stale():
        raise Refusal(-2020, f"Unable to fill, as the prices of {instrument.symbol} are stale: {reason}.")


def _crossed(order: SimOrder, price: Decimal) -> bool:
    return order.price >= price if order.side == "BUY" else order.price <= price


def _is_outside_the_band(instrument: Instrument, side: str) -> bool:
    away = instrument.touch(side) - instrument.mark
    return (away if side == "BUY" else -away) > instrument.band * instrument.mark


def _takes(order: SimOrder, instrument: Instrument) -> bool:
    return order.type == "MARKET" or _crossed(order, instrument.touch(order.side))


def _liquidity(order: SimOrder, instrument: Instrument) -> list[Level]:
    """What an order could take. A market order that outlasts a recorded book fills at its last level."""
    depth, touch = instrument.depth, instrument.touch(order.side)
    levels = [it for it in depth.walk(opposite(order.side)) if it[1]] if depth else [(touch, order.quantity)]
    if order.type == "MARKET":
        return [*levels, (levels[-1][0] if levels else touch, order.quantity)]
    return [it for it in levels if _crossed(order, it[0])]


def _matched_price(instrument: Instrument, side: str, match: str) -> Decimal:
    """The book has a level at every tick beyond the best bid and ask."""
    kind, _, level = match.partition("_")
    on_the_ask = (side == "BUY") == (kind == "OPPONENT")
    depth = (int(level or 1) - 1) * instrument.tick
    return (
        instrument.touch("BUY") + depth
        if on_the_ask
        else max(instrument.tick, instrument.touch("SELL") - depth)
    )

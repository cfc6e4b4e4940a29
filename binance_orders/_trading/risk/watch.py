"""Starts and keeps what the limits must know, and says what of it is lacking."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from decimal import Decimal

from binance_orders import _host
from binance_orders._market.subscription import Market
from binance_orders._model.hooks import log
from binance_orders._model.risk import LIMITS, Risk, RiskUsage
from binance_orders._model.values import EXACT, plain
from binance_orders._orders.record import ZERO
from binance_orders._session import retry
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk import checks
from binance_orders._trading.risk.book import Book, Line, is_trading
from binance_orders._trading.risk.loss import Realised
from binance_orders._trading.risk.marks import Marks
from binance_orders.errors import ConfigurationError, InvalidOrder, OrderError, RiskRefused

_TICK, _LOOK_EVERY, _READY_WITHIN = 0.25, 0.05, 3.0
_NEED_THE_ACCOUNT = ("max_position", "max_total", "max_open_orders", "max_daily_loss")


class Watch:
    """`on_news` is called when something may no longer be lacking, and `on_loss` with the reason for a halt."""

    def __init__(
        self,
        desk: Desk,
        market: Market,
        risk: Risk,
        on_news: Callable[[], None],
        on_loss: Callable[[str], None],
    ) -> None:
        self.marks = Marks(market, self._on_mark)
        self.book = Book(desk, risk, self.marks)
        self._desk = desk
        self._now = desk.session.now
        self._risk = risk
        self._on_news = on_news
        self._on_loss = on_loss
        self._realised = Realised(desk, self._reckon)
        self._loss = ZERO
        self._unpriced_asset: str | None = None  # the mark that the day's income needs, and lacks
        self._is_loaded = False
        self._halting: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Start the streams that the limits need, and give them a moment. Entries wait for whatever is late."""
        desk, risk = self._desk, self._risk
        try:
            lines = [self.book.line(desk.rulebook.rules(it).symbol) for it in risk.symbols]
        except InvalidOrder as error:
            raise ConfigurationError(f"risk: {str(error).partition(': ')[2]}") from None
        if any(getattr(it, name) for it in (risk, *risk.symbols.values()) for name in _NEED_THE_ACCOUNT):
            self.book.open()
            desk.session.tasks.keep(self._load)
            desk.session.tasks.keep(self._tick)
        if risk.max_daily_loss:
            self._realised.open()
        until, waited_for = self._now() + _READY_WITHIN, [it for it in lines if is_trading(desk, it.symbol)]
        while any([self._lack_of_all(), *map(self._lack_of_marks, waited_for)]) and self._now() < until:
            await asyncio.sleep(_LOOK_EVERY)
        self._halt_if_lost()

    def close(self) -> None:
        """Let go of the store and the ledger, which outlast the client's opening."""
        self.book.close()
        self._realised.close()
        self._time_the_loss(is_lost=False)

    def lack(self, line: Line) -> RiskRefused | None:
        """Why an entry on this symbol cannot be judged yet, as the error for when its wait is over."""
        if self.book.is_open and (line.symbol in self.book.untrue or not self._is_current()):
            self._lack_of_marks(line)  # which starts its stream meanwhile
            if name := self._first_set(line, *_NEED_THE_ACCOUNT):
                return self._cannot_check(name, line, "the positions and open orders are not synced")
        return self._lack_of_marks(line) or (self._lack_of_sums() if self.book.is_open else None)

    def usage(self) -> list[RiskUsage]:
        """Each limit that is set, and how much of it is used."""
        risk, book, known = self._risk, self.book, self._is_current()
        priced = known and not (book.untrue or book.unpriced)
        used = {
            "max_total": book.total if priced else None,
            "max_open_orders": Decimal(book.orders) if known else None,
            "max_daily_loss": self._loss if priced and self._realised.is_loaded else None,
        }
        rows = [
            RiskUsage(it, None, Decimal(value), used.get(it)) for it in LIMITS if (value := getattr(risk, it))
        ]
        for symbol, line in sorted(book.lines.items()):
            own, unit = risk.symbols.get(symbol), line.unit(line.mark)
            size = max(ZERO, line.sides.reach(True), line.sides.reach(False))
            fresh = (
                line.contract_size
                or not size
                or all(self.marks.is_fresh(it, self._now()) for it in line.sources)
            )
            mine = {
                "max_position": EXACT.multiply(size, unit) if known and fresh else None,
                "max_open_orders": Decimal(line.sides.orders) if known else None,
            }
            for name in ("max_order", "max_position", "max_open_orders", "price_band"):
                if (value := getattr(line, name)) and (name == "max_position" or getattr(own, name, None)):
                    rows.append(RiskUsage(name, symbol, Decimal(value), mine.get(name)))
        return rows

    # What is lacking

    def _is_current(self) -> bool:
        return self._is_loaded and self._desk.reconciler.is_current

    def _lack_of_all(self) -> bool:
        return self.book.is_open and not (
            self._is_current() and (self._is_lost() or not self._lack_of_sums())
        )

    def _lack_of_marks(self, line: Line) -> RiskRefused | None:
        for source in line.entry_sources:
            if not self.marks.is_fresh(source, self._now()):
                name = self._first_set(line, "price_band", "max_order", "max_position", "max_total")
                return self._cannot_check(name, line, f"there is no fresh mark price of {source}")
        return None

    def _lack_of_sums(self) -> RiskRefused | None:
        risk, book = self._risk, self.book
        name = "max_total" if risk.max_total else "max_daily_loss" if risk.max_daily_loss else None
        if name is None:
            return None
        if book.untrue:
            return self._cannot_check(name, None, f"the position of {min(book.untrue)} is not synced")
        if book.unpriced:
            return self._cannot_check(
                name, None, f"there is no fresh mark price of {min(book.unpriced.values())}"
            )
        if risk.max_daily_loss is None:
            return None
        if self._loss >= risk.max_daily_loss:  # it waits for the halt, or for the figure to turn out wrong
            return checks.loss_refusal(risk.max_daily_loss, self._loss)
        if not self._realised.is_loaded:
            return self._cannot_check("max_daily_loss", None, "the day's income has not been read")
        if self._unpriced_asset:
            return self._cannot_check(
                "max_daily_loss", None, f"there is no fresh mark price of {self._unpriced_asset}"
            )
        return None

    def _first_set(self, line: Line, *names: str) -> str:
        return next((it for it in names if getattr(line, it, None) or getattr(self._risk, it)), "")

    def _cannot_check(self, name: str, line: Line | None, cause: str) -> RiskRefused:
        value = Decimal(getattr(line, name, None) or getattr(self._risk, name))
        text = f"not sent within max_wait: {name} is {plain(value)}, and cannot be checked, as {cause}"
        return RiskRefused(text, limit=name, value=value)

    # Keeping up

    async def _load(self) -> None:
        reconciler, pacer = self._desk.reconciler, retry.Pacer()
        while not self._is_loaded:
            try:
                await reconciler.follow(None)
            except OrderError as error:
                log.warning("the account could not be read for the risk limits, and will be again: %s", error)
                await pacer.wait()
                continue
            for record in self._desk.store.records():
                reconciler.review(record)  # the client may have closed before its last update came
            for symbol in {it.symbol for it in reconciler.ledger.holdings()}:
                self.book.note_position(symbol)
            self._is_loaded = True
            self._reckon()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_host.routine(_TICK))
            self.book.check_the_clock()
            self._reckon()

    def _time_the_loss(self, *, is_lost: bool) -> None:
        """A fill's profit and its position's change come apart. So only a loss that lasts for a tick halts."""
        if is_lost and self._halting is None:
            self._halting = self._desk.session.loop.call_later(_TICK, self._halt_if_lost)
        elif not is_lost and self._halting is not None:
            self._halting.cancel()
            self._halting = None

    def _is_lost(self) -> bool:
        limit, is_known = self._risk.max_daily_loss, self._is_loaded and self._realised.is_loaded
        return limit is not None and is_known and self._loss >= limit and self._has_every_price()

    def _has_every_price(self) -> bool:
        """If only an old one. Without any, a position's profit or an asset's would be left out."""
        lacking = filter(None, (*self.book.unpriced.values(), self._unpriced_asset))
        return all(it in self.marks.prices for it in lacking)

    def _halt_if_lost(self) -> None:
        self._time_the_loss(is_lost=False)
        if self._is_lost() and self._risk.max_daily_loss:
            self._on_loss(
                str(checks.loss_refusal(self._risk.max_daily_loss, self._loss)).removeprefix("not sent: ")
            )

    def _on_mark(self, symbol: str) -> None:
        self.book.note_mark(symbol)
        self._reckon()

    def _reckon(self) -> None:
        if self._risk.max_daily_loss:
            gain, self._unpriced_asset = self.book.profit, None
            for asset, amount in self._realised.today().items():
                if (source := self.marks.source_of(asset)) is not None:
                    if is_trading(self._desk, source) and not self.marks.is_fresh(source, self._now()):
                        self._unpriced_asset = source
                    amount = EXACT.multiply(amount, self.marks.prices.get(source, ZERO))
                gain = EXACT.add(gain, amount)
            self._loss = EXACT.minus(gain)
            self._time_the_loss(is_lost=self._is_lost() and not self._desk.sender.closing)
        self._on_news()

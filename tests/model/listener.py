"""A reader of the user stream, which checks that whatever it misses is owned up to."""

import contextlib

from fake_time import now

import binance_orders as bo

NOTICED_WITHIN = 2.5  # after a reply has shown an order that the stream has not
CLOCK_ERROR = 0.3


class Listener:
    def __init__(self, desk):
        self.desk, self.truth = desk, desk.truth
        self.answered_at = {}  # by order id
        self.orders, self.trades = set(), set()
        self.whole_since = None  # no order or fill after this may be missing; `None` while the stream is down
        self.unexcused_since = 0.0  # the end of the latest gap
        self.missed = []  # fills that neither came nor fell in a gap

    async def listen(self):
        with contextlib.suppress(bo.OrderError):
            async with self.desk.client.user_stream() as events:
                self.whole_since = self.unexcused_since = now()
                try:
                    async for event in events:
                        self.hear(event)
                finally:
                    self.whole_since = None

    def hear(self, event):
        if isinstance(event, bo.OrderUpdate):
            self.orders.add(event.order_id)
            self.trades.add(event.trade_id)
        elif isinstance(event, bo.StreamInterrupted):
            self.whole_since = None
        elif isinstance(event, bo.StreamGap):
            began = now() - (self.desk.sim._exchange.clock.ms() - event.since) / 1000
            self.missed += [
                f"{fill} was missed {began - at:.2f} s before {event}"
                for at, fill in self.truth.fills
                if self.unexcused_since < at < began - CLOCK_ERROR and fill.trade_id not in self.trades
            ]
            self.whole_since = self.unexcused_since = now()
            self.desk.tally["gaps"] += 1

    def check(self):
        assert not self.missed, self.missed
        for placement in self.desk.placements:
            info = placement.result
            if not isinstance(info, bo.OrderInfo) or placement.order.is_conditional:
                continue
            answered_at = self.answered_at.setdefault(info.order_id, now())
            if self.whole_since is not None and placement.made_at > self.whole_since:
                assert info.order_id in self.orders or now() < answered_at + NOTICED_WITHIN, (
                    f"the stream passes for live, and has not shown {info}"
                )

"""Who owns what, worked out from the simulator's own fills. It shares no code with the SDK's ledger."""

import re
from collections import defaultdict
from decimal import Decimal
from unittest import mock

from fake_time import now

from binance_orders.sim._state import user_events
from binance_orders.sim._state.records import STOP_TRIGGERED

_LEG = re.compile(r"(bot\.1[0-9a-z]{10})([estx])([0-9a-f]+)(-[0-9a-f]+|[A-Z]..)").fullmatch


def leg_of(name):
    """A bracket's name and the order's role in it, or two `None`."""
    found = _LEG(name or "")
    return (f"{found[1]}#{found[3]}", found[2]) if found else (None, None)


class Trade:
    """What really became of one bracket."""

    def __init__(self, name):
        self.name = name
        self.orders = defaultdict(list)  # by role
        self.share = Decimal(0)
        self.sizes = [(now(), self.share)]  # what it has been, and since when
        self.emptied = self.disowned = False  # the last: someone has cancelled its newest stop, or swept
        self.in_doubt = False  # a sale reached the shares before the SDK could know that one was released
        self.seller = None  # of the last of its share
        self.changed_at = now()

    def resting(self, role):
        return sum((it.quantity - it.executed_qty for it in self.orders[role] if it.is_open), Decimal(0))

    def fired(self, role):
        return any(it.trigger_time for it in self.orders[role])

    @property
    def released(self):
        return self.disowned and not self.resting("s")

    @property
    def sold_at_market(self):
        return any(it.executed_qty for it in self.orders["x"])

    @property
    def is_open(self):
        return any(it.is_open for each in self.orders.values() for it in each)

    def resize(self, change, seller=None):
        self.share += change
        self.sizes.append((now(), self.share))
        self.seller, self.changed_at = seller, now()
        self.emptied |= not self.share

    def most_since(self, time):
        """The largest that its share has been since then."""
        earlier = [size for at, size in self.sizes if at <= time][-1:]
        return max([*earlier, *(size for at, size in self.sizes if at > time)])

    def __repr__(self):
        each = (it for orders in self.orders.values() for it in orders)
        orders = [(it.client_order_id[15:], it.status, str(it.quantity)) for it in each]
        return f"<{self.name} share {self.share} by {self.seller}, released {self.released}: {orders}>"


class Judge:
    def __init__(self, sim, is_reported):
        self.is_reported = is_reported
        self.sim = sim
        self.trades = {}
        self.sales = []  # not yet judged: (trade, role, how much was another's, its share before, since when unchanged)
        self.by_hand = False  # whatever is cancelled now is someone's wish
        self.changed_at = 0.0
        self._positions = defaultdict(Decimal)
        self._holders = defaultdict(list)  # by position side, in the order of their first fills

    def watch(self, stack):
        changed = user_events.order_changed

        def on_change(account, instrument, order, what, fill=None):
            if order._expiry_reason != STOP_TRIGGERED:
                self._note(order, fill)
            changed(account, instrument, order, what, fill)

        stack.enter_context(mock.patch.object(user_events, "order_changed", on_change))

    def _note(self, order, fill):
        name, role = leg_of(order.client_order_id)
        trade = name and self.trades.setdefault(name, Trade(name))
        if fill is not None:
            self._fill(fill, trade, role)
        elif order.status == "NEW" and not order.reduce_only:
            self.changed_at = now()  # it may crowd a bracket
        is_child = order.type == "MARKET" and role in ("s", "t") and order not in trade.orders[role]
        if trade and not is_child:
            if order not in trade.orders[role]:
                trade.orders[role].append(order)
                trade.disowned &= role != "s"
            if fill is None and not (order.trigger_time and order.status != "REJECTED"):
                trade.changed_at = now()
            if role == "s" and order.status == "CANCELED" and self.by_hand:
                trade.disowned = True

    def _fill(self, fill, trade, role):
        change, holders = fill.quantity * (1 if fill.side == "BUY" else -1), self._holders[fill.position_side]
        before = self._positions[fill.position_side]
        self._positions[fill.position_side] += change
        left = reducing = min(abs(before), fill.quantity) if before * change < 0 else Decimal(0)
        nobodys = abs(before) - sum(it.share for it in holders)
        if role in ("s", "t", "x"):
            own = min(left, trade.share)
            if own < left:
                self.sales.append(
                    (trade, role, left - own, fill.quantity, max(trade.changed_at, self.changed_at))
                )
            if own:
                trade.resize(-own, role)
            left -= own
        left -= min(left, nobodys)
        held = [it for it in holders if it.share]
        unheard = any(it.in_doubt or (it.released and not self.is_reported(it.name)) for it in held)
        for holder in held if left and unheard and len(held) > 1 else ():
            holder.in_doubt = True
        for holder in [it for it in holders if it.released] + [it for it in holders if not it.released]:
            if taken := min(left, holder.share):
                holder.resize(-taken, "another")
                left -= taken
        if role == "e" and fill.quantity > reducing:
            trade.resize(fill.quantity - reducing)
            holders += [trade] * (trade not in holders)
        self.changed_at = now()

"""Every state that the simulator's orders have been through, recorded as it happens."""

from collections import defaultdict
from decimal import Decimal
from unittest import mock

from fake_time import now

from binance_orders.sim._api import order_routes
from binance_orders.sim._state import user_events
from binance_orders.sim._state.records import STOP_TRIGGERED


class Truth:
    def __init__(self, sim):
        self.sim = sim
        self.orders = {}  # by order id
        self.states = defaultdict(list)  # by order id: (time, status, price, quantity, executed)
        self.by_tag = defaultdict(list)  # by the quantity with which each was placed; children are left out
        self.modified = defaultdict(list)  # by order id: the modify ids that executed, in order
        self.fills = []  # (time, fill)
        self.countdowns_fired = []
        self.changed_at = 0.0

    def watch(self, stack):
        changed, modify = user_events.order_changed, order_routes._modify

        def on_change(account, instrument, order, what, fill=None):
            if order._expiry_reason != STOP_TRIGGERED:
                self._note(order, fill)
            changed(account, instrument, order, what, fill)

        def on_modify(call, params):
            ack = modify(call, params)
            if "modifyId" in params:
                self.modified[ack["orderId"]].append(int(params["modifyId"]))
            return ack

        def on_ring(key, action, ring=self.sim._exchange._ring):
            if isinstance(key, tuple) and key[0] == "countdown":
                self.countdowns_fired.append(now())
            ring(key, action)

        stack.enter_context(mock.patch.object(user_events, "order_changed", on_change))
        stack.enter_context(mock.patch.object(order_routes, "_modify", on_modify))
        self.sim._exchange._ring = on_ring

    def _note(self, order, fill):
        self.changed_at = now()
        if order.order_id not in self.orders:
            self.orders[order.order_id] = order
            if order._parent is None and not order.reduce_only:
                self.by_tag[order.quantity].append(order)
        self.states[order.order_id].append(
            (now(), order.status, order.price, order.quantity, order.executed_qty)
        )
        if fill is not None:
            self.fills.append((now(), fill))

    def armed(self, symbol):
        return ("countdown", "main", symbol) in self.sim._exchange._timers

    def last(self, order):
        """A stop's child, or else the order."""
        return order._child or order

    def places(self, info):
        """Where in its order's history the state that `info` shows occurs. It must occur."""
        order = self.orders[info.order_id]
        assert (info.client_order_id, info.algo_id is not None) == (order.client_order_id, order.algo), info
        said = (info.status, info.price, info.orig_qty, info.executed_qty or Decimal(0))
        found = []
        for index, (_, *state) in enumerate(self.states[info.order_id]):
            if order.algo:  # its executed quantity is its child's; a cancel's reply may have ids only
                matches = info.status == state[0]
            elif info.avg_price is None and info.status == "PARTIALLY_FILLED":  # a fill ahead of its update
                matches = said[3] == state[3]
            else:
                matches = said == tuple(state)
            found += [index] * matches
        assert found, f"never so: {info}, of {self.states[info.order_id]}"
        if order.algo and info.executed_qty:
            assert info.executed_qty <= order._child.executed_qty, info
        return found

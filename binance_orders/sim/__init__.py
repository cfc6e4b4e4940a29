"""An exchange on loopback that behaves as Binance futures is documented to.

It shares no counting, signing or validation code with the client, so a mistake in one shows in the other.
"""

from binance_orders.sim._replay.player import Replayed
from binance_orders.sim._simulator import Amount, File, Simulator
from binance_orders.sim._state.faults import Fault
from binance_orders.sim._state.meter import SimLimits
from binance_orders.sim._state.records import SimOrder, SimRequest, SimTrade, Stats

__all__ = [
    "Amount",
    "Fault",
    "File",
    "Replayed",
    "SimLimits",
    "SimOrder",
    "SimRequest",
    "SimTrade",
    "Simulator",
    "Stats",
]

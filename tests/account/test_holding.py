"""A position's fills against its reports, at times too close for the simulator to arrange."""

from decimal import Decimal

from binance_orders import Position, Trade
from binance_orders._account.holding import Asked, Holding


def test_a_report_that_balances_by_chance_does_not_confirm_a_read_that_lagged():
    holding = Holding("BTCUSDT", "BOTH", 1)
    holding.read(holding.report, Asked(1, 0.0, 100_000))  # flat, but it is long by 1
    for number, (time, size) in enumerate([(101_000, 0), (101_020, -1), (101_100, -2)], 1):
        fill = {"side": "SELL", "price": Decimal(1), "qty": Decimal(1), "time": time}
        holding.add_fill(Trade(id=number, order_id=number, symbol="BTCUSDT", **fill), "")
        holding.stream(Position("BTCUSDT", "BOTH", Decimal(size), update_time=time), 0)
    holding.conclude({1, 2, 3}, 0, Asked(10**9, 5.0, 105_000), 4.0)
    assert [it.after for it in holding.moves] == [1, 0, -1, -2]


def test_a_flat_read_that_matched_a_part_of_the_fills_is_borne_out_by_a_later_zero():
    def fill(number, side, time):
        terms = {"side": side, "price": Decimal(1), "qty": Decimal(1), "time": time}
        holding.add_fill(Trade(id=number, order_id=number, symbol="BTCUSDT", **terms), "")

    holding, flat = Holding("BTCUSDT", "BOTH", 1), Position("BTCUSDT", "BOTH", Decimal(0))
    holding.read(flat, Asked(1, 0.0, 100_000))
    fill(1, "SELL", 101_000)
    holding.stream(Position("BTCUSDT", "BOTH", Decimal(-1), update_time=101_000), 0)
    fill(3, "BUY", 104_000)
    holding.read(flat, Asked(10**9, 7.0, 107_000))
    fill(2, "SELL", 104_000)  # so it was not flat then
    fill(5, "BUY", 107_100)
    holding.stream(Position("BTCUSDT", "BOTH", Decimal(1), update_time=107_100), 0)
    assert not holding.is_complete
    fill(4, "BUY", 106_000)
    assert holding.is_complete

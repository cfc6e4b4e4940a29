"""Small files of market data."""

import json

START = 1_767_225_600_000  # 2026-01-01
S = "BTCUSDT"


def bars(folder, *rows, symbol=S, start=START, minutes=1, tag="2026-01"):
    """Each row is an open, a high, a low and a close; or one price for all four."""
    path, length = folder / f"{symbol}-{minutes}m-{tag}.csv", 60_000 * minutes
    with path.open("w", encoding="utf-8") as file:
        for number, row in enumerate(rows):
            opens, prices = start + number * length, row if isinstance(row, tuple) else (row,) * 4
            file.write(f"{opens},{','.join(map(str, prices))},12,{opens + length - 1},720000,30,5,300000,0\n")
    return path


def recording(path, events, behind_ms=1_300):
    """Each event has its exchange time as `E`. The recorder's clock was behind."""
    lines = (f"{(it['E'] - behind_ms) * 10**6} {json.dumps({'stream': 'x', 'data': it})}\n" for it in events)
    path.write_text("".join(lines))
    return path


def ticker(ms, bid, ask, symbol=S):
    return {
        "e": "bookTicker",
        "E": START + ms,
        "s": symbol,
        "u": ms + 1,
        "b": bid,
        "B": "1",
        "a": ask,
        "A": "1",
    }


def trade(ms, price, quantity="1", symbol=S):
    at = START + ms
    return {"e": "aggTrade", "E": at, "T": at, "s": symbol, "a": ms, "p": price, "q": quantity, "m": True}


def mark(ms, price, rate, next_funding_ms):
    return {
        "e": "markPriceUpdate",
        "E": START + ms,
        "s": S,
        "p": price,
        "r": rate,
        "T": START + next_funding_ms,
    }

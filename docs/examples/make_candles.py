"""Writes two days of made-up one-minute candles, laid out as in Binance's archives."""

import random
from pathlib import Path

FILE = Path("BTCUSDT-1m-made-up.csv")
START_MS = 1_767_225_600_000  # 2026-01-01


def write(file: Path) -> Path:
    chance, price = random.Random(2), 60_000.0
    lines = ["open_time,open,high,low,close,volume,close_time"]
    for opens in range(START_MS, START_MS + 2 * 86_400_000, 60_000):
        walk = [price, *(price := price * chance.gauss(1, 0.0004) for _ in range(4))]
        lines.append(
            f"{opens},{walk[0]:.1f},{max(walk):.1f},{min(walk):.1f},{price:.1f},100,{opens + 59_999}"
        )
    file.write_text("\n".join(lines) + "\n")
    return file


if __name__ == "__main__":
    print("Wrote", write(FILE))

"""Whether each symbol of one stream can be relied on. Synchronous; time is a parameter."""

from __future__ import annotations

from collections.abc import Iterable

EARLY, LATE = -0.5, 2.0  # an event's age, in seconds
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 30.0


class Health:
    """A symbol is live while its connection is up, and nothing has spoken against it since its last evidence."""

    def __init__(self, symbols: Iterable[str]) -> None:
        self.heard_at = dict.fromkeys(symbols, 0.0)
        self.down = dict.fromkeys(self.heard_at, "it is not connected")
        self.doubted: dict[str, str] = {}  # only evidence clears it, which a new connection is not
        self.stalled_at = 0.0
        self._moves: dict[str, tuple[float, float]] = {}  # when it may next change connection, and the pause

    def is_live(self, symbol: str) -> bool:
        return symbol not in self.down and symbol not in self.doubted

    def stale(self) -> set[str]:
        """The symbols that are not live."""
        return self.down.keys() | self.doubted.keys()

    def problem(self) -> str | None:
        """Why one is not live. It is named, unless all of them are stale."""
        for symbol, reason in (self.down or self.doubted).items():
            if (count := len(self.stale())) == len(self.heard_at):
                return reason
            return f"{symbol}{f' and {count - 1} more' if count > 1 else ''}: {reason}"
        return None

    def is_silent(self, symbol: str) -> bool:
        """Whether it was found to lack what the exchange has, and has had no event since."""
        return symbol in self._moves and symbol in self.doubted

    def quiet(self, since: float) -> list[str]:
        """The symbols that are connected, and have had no event since then."""
        return [it for it, at in self.heard_at.items() if at <= since and it not in self.down]

    def judge_event(self, symbol: str, age: float) -> None:
        """An event of this age has just come."""
        self._moves.pop(symbol, None)
        if age > LATE:
            self.doubted[symbol] = f"it runs {age:.1f} s late"
        else:
            self.doubted.pop(symbol, None)

    def note_stall(self, at: float) -> bool:
        """The event loop was held up then, so what was heard before proves nothing. Returns whether that is news."""
        if at <= self.stalled_at:
            return False
        self.stalled_at = at
        for symbol in self.quiet(at):
            self.doubted.setdefault(symbol, "the event loop was held up, and nothing has come since")
        return True

    def may_move(self, symbol: str, now: float) -> bool:
        """Whether a silent symbol should try another connection now. One that stays silent does so ever less often."""
        due, pause = self._moves.get(symbol, (0.0, _FIRST_PAUSE))
        if now >= due:
            self._moves[symbol] = now + pause, min(2 * pause, _LONGEST_PAUSE)
        return now >= due

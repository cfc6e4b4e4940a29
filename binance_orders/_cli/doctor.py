"""Check a key and the way to the exchange.

Without --trade it changes nothing.
The key comes from BINANCE_API_KEY, with BINANCE_API_SECRET or BINANCE_PRIVATE_KEY_FILE.
"""

from __future__ import annotations

import argparse
import re
import time

from binance_orders import (
    Answered,
    Client,
    ConnectionFailed,
    Credentials,
    Hooks,
    NoReply,
    OrderError,
    RateLimited,
    RegionBlocked,
    Rejected,
)
from binance_orders._cli import options
from binance_orders._cli.terminal import say
from binance_orders._cli.trial import run as trial

_KINDS = {"hmac": "an HMAC secret", "rsa": "an RSA private key", "ed25519": "an Ed25519 private key"}
_ADDRESS = re.compile(r"(?:[0-9]{1,3}\.){3}[0-9]{1,3}|(?:[0-9a-fA-F]{0,4}:){3,}[0-9a-fA-F]{0,4}")
_MENDS = {
    -2014: "BINANCE_API_KEY is not a whole API key. Copy it again from Binance's API Management page.",
    -2015: (
        "Binance does not accept this key from here. Check three things in API Management: the key was made "
        "for this environment (demo and live keys differ), futures are enabled for it, and this host's public "
        "IP address is on its list. The key of a Portfolio Margin account is refused too: such accounts trade on "
        "other hosts, which this SDK does not support."
    ),
    -1022: (
        "Binance knows the key, but the signature is wrong: the secret or private key belongs to another API "
        "key. A secret is shown only once, so if it is lost, make a new key."
    ),
    -1021: (
        "The timestamp was refused even after setting the clock. Requests take longer than the receive window "
        "to arrive, or the clock is unsteady. Try a better network, or raise recv_window."
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    options.add_exchange(parser)
    parser.add_argument(
        "--market", type=str.lower, choices=("usdm", "coinm"), default="usdm", help="(default: usdm)"
    )
    parser.add_argument("--trade", action="store_true", help="also try the smallest orders; never on live")
    parser.add_argument("--symbol", help="for --trade: one with no orders or position (default: bitcoin's)")
    parser.add_argument("-y", "--yes", action="store_true", help="for --trade: do not ask")


async def run(arguments: argparse.Namespace) -> int:
    """Report each check, and stop at the first that fails."""
    if arguments.trade:
        trial.check_not_live(arguments)
    credentials = Credentials.from_env()
    say("ok", "key", _KINDS[credentials.kind])
    answers: list[Answered] = []
    client = Client(
        credentials,
        market=arguments.market,
        hooks=Hooks(answered=answers.append),
        **options.exchange(arguments),
    )
    try:
        async with client:
            _report_timing(client, min(it.wire_time for it in answers if it.status == 200))
            mode = await client.position_mode(max_wait=5.0)
    except OrderError as error:
        say(
            "FAIL",
            "exchange",
            f"{error.code or error.status} {_ADDRESS.sub('(hidden)', error.message)}"
            if isinstance(error, Rejected)
            else str(error),
        )
        print(f"\n{_mend(error)}")
        return 1
    say("ok", "signature", "accepted")
    budget = client.budget()
    weight = budget.weight_1m
    limits = f"{budget.orders_10s.limit} orders per 10 s, {budget.orders_1m.limit} a minute"
    crowded = weight.used > weight.limit / 2
    advice = "; something else on this IP address is spending it" if crowded else ""
    say(
        "warn" if crowded else "ok",
        "limits",
        f"{limits}; weight {weight.used} of {weight.limit} used{advice}",
    )
    needs = (
        "need position_side LONG or SHORT, and no reduce_only" if mode == "hedge" else "take no position_side"
    )
    say("ok", "position mode", f"{mode}: orders {needs}")
    return await trial.trade(arguments, credentials) if arguments.trade else 0


def _report_timing(client: Client, round_trip: float) -> None:
    slow = round_trip > 1
    say(
        "warn" if slow else "ok",
        "round trip",
        f"{round_trip * 1000:.0f} ms" + ("; slow enough to draw -1021" if slow else ""),
    )
    ahead = time.time() - client.exchange_time()
    text = f"this host is {abs(ahead) * 1000:.0f} ms {'ahead of' if ahead > 0 else 'behind'} the exchange"
    if abs(ahead) > 1:
        say("warn", "clock", f"{text}. The SDK corrects for it, but other tools will draw -1021: turn on NTP")
    else:
        say("ok", "clock", text)


def _mend(error: OrderError) -> str:
    if isinstance(error, RegionBlocked):
        return (
            "Binance does not serve the region that this IP address is in. Cloud hosts count as being in their "
            "data centre's country. Run from a place where Binance's terms allow you to trade."
        )
    if isinstance(error, RateLimited):
        return f"This IP address is throttled or banned. Stop everything on it for {error.retry_after or 0:.0f} s."
    if "not trusted" in str(error):
        return "If the server or a proxy uses a private authority, give its certificate with --ca-file."
    if isinstance(error, ConnectionFailed | NoReply):
        return "No usable answer came. Check the address, the network, and any proxy or firewall."
    return _MENDS.get(getattr(error, "code", 0)) or getattr(error, "hint", None) or "Try again shortly."

import asyncio
import json
import signal
import subprocess
import sys

import fake_time
import pytest
from helpers import heed_ctrl_c, private_pem, public_pem

from binance_orders import _cli
from binance_orders.sim import Fault

COMMAND = [sys.executable, "-m", "binance_orders"]


@pytest.fixture
def on_fake_time(monkeypatch):
    run = _cli._run

    async def faked(arguments):
        fake_time.install(asyncio.get_running_loop())
        return await run(arguments)

    monkeypatch.setattr(_cli, "_run", faked)


def test_the_demo(on_fake_time, capsys):
    assert _cli.main(["demo"]) == 0
    shown = capsys.readouterr()
    for text in (
        "-2022 REDUCE_ONLY_REJECT",
        "BTCUSD_PERP",
        "STOP_MARKET",
        "457 (the client was told of 457)",
    ):
        assert text in shown.out
    assert "queued" in shown.err


def test_the_market_maker(on_fake_time, capsys):
    assert _cli.main(["market-maker", "--seconds", "3"]) == 0
    assert "0 429s, 0 left open" in capsys.readouterr().out


@pytest.mark.thorough
def test_the_benchmark(tmp_path, capsys):
    files = ["--json", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]
    scenarios = ["codec", "cpu", "cpu-64", "counts", "memory"]
    assert _cli.main(["bench", "--scale", "0.001", *files, "--only", *scenarios]) == 0
    document = json.loads((tmp_path / "out.json").read_text())
    assert (document["version"], {row["scenario"] for row in document["rows"]}) == (1, set(scenarios))
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "| binance_orders " in capsys.readouterr().out


@pytest.mark.thorough
def test_the_benchmarks_slower_scenarios(capsys):
    assert (
        _cli.main(
            ["bench", "--scale", "0.001", "--json", "--only", "latency", "cancel", "startup", "tick-to-trade"]
        )
        == 0
    )
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert {row["scenario"] for row in rows} == {
        "call-to-wire",
        "round-trip",
        "cancel",
        "startup",
        "tick-to-trade",
    }
    assert all(row["value"] > 0 for row in rows)


@pytest.mark.thorough
def test_the_benchmarks_mixed_desk(capsys):
    assert _cli.main(["bench", "--scale", "0.001", "--json", "--only", "desk"]) == 0
    figures = {row["metric"]: row["value"] for row in json.loads(capsys.readouterr().out)["rows"]}
    assert figures["429s"] == 0
    assert min(figures[it] for it in ("slowest hedge", "slowest exit", "pulling all", "writes")) > 0


def test_a_benchmark_with_nothing_to_run_fails(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "uvloop", None)
    assert _cli.main(["bench", "--only", "cpu-uvloop"]) == 2
    assert "nothing to run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required"),
        (["doctor"], "--environment"),
        (["doctor", "--base-url", "http://127.0.0.1:1"], "BINANCE_API_KEY is not set"),
        (["sim", "--port", "99999"], "cannot listen"),
        (["sim", "--latency", "-1"], "latency must be"),
        (["sim", "--orders-10s", "0"], "above zero"),
        (["sim", "--public-key", "k", "missing.pem"], "cannot read"),
        (["bench", "--json", "missing/out.json"], "cannot write"),
        (["bench", "--peers", "missing.py"], "cannot load"),
    ],
)
def test_a_mistake_exits_with_2_and_says_why(words, cause, capsys, monkeypatch):
    monkeypatch.delenv("BINANCE_API_KEY", raising=False)
    with pytest.raises(SystemExit, match="2"):
        sys.exit(_cli.main(words))
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "ready", "stop"),
    [
        (["sim", "--port", "0", "--walk", "5"], "listening", signal.SIGTERM),
        (["demo"], "A burst", signal.SIGINT),
    ],
)
@pytest.mark.sampled
def test_an_interrupted_command_stops_without_a_traceback(words, ready, stop):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *words], preexec_fn=heed_ctrl_c, **pipes) as process:
        assert any(ready in line for line in process.stdout)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=10)[1]
        assert process.returncode == 130


@pytest.fixture
def doctor(sim, monkeypatch, capsys):
    async def run(*words, api_key=sim.api_key, secret=sim.secret):
        monkeypatch.setenv("BINANCE_API_KEY", api_key)
        monkeypatch.setenv("BINANCE_API_SECRET", secret)
        monkeypatch.delenv("BINANCE_PRIVATE_KEY_FILE", raising=False)
        code = await asyncio.to_thread(_cli.main, ["doctor", "--base-url", sim.url, *words])
        shown = capsys.readouterr().out
        assert secret not in shown
        assert {request.method for request in sim.requests()} == {"GET"}
        return code, shown

    return run


@pytest.mark.real_time
@pytest.mark.parametrize("market", ["usdm", "coinm"])
async def test_the_doctor_on_a_healthy_key(doctor, sim, market):
    sim.add_key("k", public_key=public_pem("ed25519"))
    sim.step_clock(60)
    code, shown = await doctor("--market", market, api_key="k", secret=private_pem("ed25519"))
    assert code == 0
    for text in ("an Ed25519 private key", "behind the exchange", "NTP", "300 orders per 10 s", "one-way"):
        assert text in shown


@pytest.mark.real_time
async def test_the_doctor_says_how_to_mend(doctor, sim):
    outcomes = [await doctor(api_key="other"), await doctor(secret="mistyped")]
    sim.inject(Fault.REGION, path="time")
    outcomes.append(await doctor())
    for (code, shown), advice in zip(
        outcomes, ("futures are enabled", "another API key", "region"), strict=True
    ):
        assert (code, advice in shown) == (1, True)


@pytest.mark.real_time
async def test_the_doctor_explains_a_refused_timestamp(doctor, monkeypatch):
    from binance_orders.sim._state import signatures

    check = signatures.check_timestamp
    monkeypatch.setattr(signatures, "check_timestamp", lambda params, now_ms: check(params, now_ms + 60_000))
    code, shown = await doctor()
    assert (code, "-1021" in shown, "recv_window" in shown) == (1, True, True)


@pytest.mark.thorough
def test_recording_and_then_making_a_market_on_it(on_fake_time, tmp_path, capsys):
    with subprocess.Popen(
        [*COMMAND, "sim", "--port", "0", "--walk", "200"], stdout=subprocess.PIPE, text=True
    ) as sim:
        url, path = sim.stdout.readline().split()[-1], str(tmp_path / "market.gz")
        recorded = subprocess.run(
            [*COMMAND, "record", "btcusdt", "--base-url", url, "--seconds", "1", "-o", path],
            capture_output=True,
            text=True,
        )
        sim.terminate()
    assert "messages written" in recorded.stdout
    assert (
        _cli.main(["market-maker", "--replay", path, "--speed", "0.2", "--plot", str(tmp_path / "run.png")])
        == 0
    )
    assert "events of BTCUSDT" in capsys.readouterr().out
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")

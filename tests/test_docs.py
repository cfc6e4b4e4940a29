"""The docs' code runs and prints what they show, their links lead somewhere, and everything public is described."""

import ast
import asyncio
import importlib
import inspect
import re
import runpy
import typing
from pathlib import Path

import griffe
import pytest
from helpers import matches

import binance_orders
from binance_orders import Governor

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each sample's code, and the output that stands under it.
SAMPLES = {
    f"{page.name}-{number}": found
    for page in PAGES
    for number, found in enumerate(
        re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.DOTALL), 1
    )
    if "--8<--" not in found[0]
}
PROGRAMS = [name for name, (code, _) in SAMPLES.items() if re.search(r"run\(main|__main__", code)]
MODULES = [f"binance_orders{it}" for it in ("", ".errors", ".sim", ".prometheus", ".testing")]


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
def on_the_simulator(sim, monkeypatch):
    """Points a sample at the simulator, wherever it names one of Binance's environments."""
    monkeypatch.setenv("BINANCE_API_KEY", sim.api_key)
    monkeypatch.setenv("BINANCE_API_SECRET", sim.secret)

    def repoint(code):
        code = re.sub(r'environment="\w+"', f'base_url="{sim.url}"', code)
        assert "environment=" not in code
        return code

    return repoint


@pytest.mark.real_time
@pytest.mark.parametrize("name", PROGRAMS)
async def test_whole_programs(name, on_the_simulator, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", dict)
    runpy.run_path(str(ROOT / "docs/examples/make_candles.py"), run_name="__main__")
    capsys.readouterr()
    code, output = SAMPLES[name]
    await asyncio.to_thread(exec, on_the_simulator(code), {"__name__": "__main__"})
    assert matches(output, printed := capsys.readouterr().out), printed


@pytest.mark.real_time
@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in PROGRAMS])
async def test_fragments(name, sim, client, on_the_simulator, redis_server, monkeypatch, capsys):
    """A fragment may use the package's names, `asyncio`, an open `client`, its `credentials`, and `sim`."""
    monkeypatch.setenv("REDIS_URL", redis_server.url)
    code, output = SAMPLES[name]
    scope = {name: getattr(binance_orders, name) for name in binance_orders.__all__} | {"asyncio": asyncio}
    scope |= {"client": client, "sim": sim, "credentials": binance_orders.Credentials.from_env()}
    if running := eval(compile(on_the_simulator(code), name, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), scope):
        await running
    for test in [value for key, value in scope.items() if key.startswith("test_")]:
        await test(binance_sim=sim, binance_client=client)
    if scope["sim"] is not sim:  # the sample that sets the others up
        await scope["client"].close()
        await scope["sim"].__aexit__(None, None, None)
    assert matches(output, printed := capsys.readouterr().out), printed
    assert not sim.stats.throttled


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings]


def test_no_figure_is_left_blank():
    assert [it.name for it in PAGES if re.search(r"@[A-Z]+@", it.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_has_a_docstring(module):
    module, bare = importlib.import_module(module), []
    for name in module.__all__:
        thing = getattr(module, name)
        bare += [] if thing.__doc__ or typing.get_origin(thing) else [name]
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            described = inspect.isfunction(value) or isinstance(value, property | staticmethod | classmethod)
            bare += [f"{name}.{member}"] if described and member[0] != "_" and not value.__doc__ else []
    assert not bare


def test_every_type_in_a_public_signature_can_be_imported():
    """Except in the constructors of what only a client makes."""
    package = griffe.load("binance_orders", search_paths=[ROOT], resolve_aliases=True)
    homes = {"binance_orders": "_public"} | {it: it.partition(".")[2] for it in MODULES[1:]}
    public = [
        package[home][name] for it, home in homes.items() for name in importlib.import_module(it).__all__
    ]
    public = [it.final_target if it.is_alias else it for it in public]
    made_by_users = ("Client", "Credentials", "Governor", "Metrics", "Modification", "Simulator")
    members = [
        member
        for kind in public
        if kind.is_class
        for base in (kind, *kind.mro())
        for name, member in base.members.items()
        if name[0] != "_" or (name.endswith("__") and (name != "__init__" or kind.name in made_by_users))
    ]
    hints = [getattr(it, "annotation", None) for it in members if it.is_attribute]
    for function in (it for it in public + members if it.is_function):
        hints += [function.returns, *(it.annotation for it in function.parameters)]
    parts = (it for hint in hints if isinstance(hint, griffe.Expr) for it in hint.iterate(flat=True))
    named = {
        it.name for it in parts if isinstance(it, griffe.ExprName) and "binance_orders" in it.canonical_path
    }
    assert named - {it.name for it in public} == {
        "times",
        "words",
        "Price",
        "T",
    }  # two modules and two type variables


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    names = {f"{module}.{it}" for module in MODULES for it in importlib.import_module(module).__all__}
    assert set(re.findall(r"^::: (.*)", pages, re.MULTILINE)) == {it.replace(".errors.", ".") for it in names}


def test_the_manual_names_every_call():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [
        name for kind in (binance_orders.Client, Governor, binance_orders.Tracker) for name in vars(kind)
    ]
    assert [
        name for name in names + binance_orders.errors.__all__ if name[0] != "_" and name not in manual
    ] == []

"""Writes docs/reference.md from the docstrings: `python docs/tools/reference.py`."""

import importlib
import re
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[2]
MODULES = {
    "binance_orders": "_public",
    "binance_orders.sim": "sim",
    "binance_orders.prometheus": "prometheus",
}
MODULES["binance_orders.testing"] = "testing"
HEAD = """# Reference

Every public name, generated from the docstrings by `make docs`. Every result and event has `to_dict()`.
"""


def tidy(code):
    code = re.sub(r"\b(words\.(Any)?|times\.)", "", str(code))
    code = re.sub(r"\bPrice\b", "BookTicker | MarkPrice", code)
    return code.replace("HOST", "'127.0.0.1'").replace("DEFAULT_MAX_WAIT", "70").replace("_MAIN", "'main'")


def about(thing):
    return thing.docstring.value if thing.docstring else ""


def parameters(function):
    parts, starred = [], False
    for it in function.parameters:
        if it.kind.name == "keyword_only" and not starred:
            parts.append("*")
        starred |= it.kind.name in ("keyword_only", "var_positional")
        stars = {"var_positional": "*", "var_keyword": "**"}.get(it.kind.name, "")
        if it.name not in ("self", "cls"):
            annotation = f": {it.annotation}" if it.annotation and "Unpack" not in str(it.annotation) else ""
            parts.append(
                f"{stars}{it.name}{annotation}" + (f" = {it.default}" if it.default and not stars else "")
            )
    return ", ".join(parts)


def call(name, function):
    result = "" if str(function.returns) == "None" else f" -> {function.returns}"
    return tidy(f"{'await ' * ('async' in function.labels)}{name}({parameters(function)}){result}")


def members(kind):
    """Its own and those that it inherits, the inherited first."""
    found = {}
    for each in [*reversed(kind.mro()), kind]:
        found |= {name: it for name, it in each.members.items() if name[0] != "_" and name != "to_dict"}
    return found


def describe(name, thing):
    yield f"### {name}"
    if thing.is_attribute:
        yield f"`{tidy(thing.value)}`"
    if thing.is_class and (bases := [it.name for it in thing.mro()[:1] if "errors" in it.path]):
        yield f"A kind of [`{bases[0]}`](#{bases[0].lower()})."
    if (
        thing.is_class
        and "__init__" in thing.members
        and name in ("Client", "Credentials", "Governor", "Metrics", "Modification", "Simulator")
    ):
        yield f"`{call(name, thing['__init__'])}`"
    yield about(thing)
    if not thing.is_class:
        return
    every = members(thing)
    fields = [
        f"`{key}`" + (f" ({tidy(it.annotation).replace(' | None', ', optional')})" if it.annotation else "")
        for key, it in every.items()
        if it.is_attribute and "property" not in it.labels
    ]
    if fields:
        yield f"Fields: {'; '.join(fields)}.".replace("[", "\\[")
    for key, it in every.items():
        if it.is_function:
            yield f"#### {name}.{key}\n\n`{call(key, it)}`\n\n{about(it)}"
        elif "property" in it.labels:
            yield f"#### {name}.{key}\n\n`{tidy(it.annotation)}`. {about(it)}"


def page():
    package, blocks = griffe.load("binance_orders", search_paths=[ROOT], resolve_aliases=True), [HEAD.strip()]
    for module, home in MODULES.items():
        names = sorted(importlib.import_module(module).__all__)
        blocks += [f"## `{module}`", ", ".join(f"[`{it}`](#{it.lower()})" for it in names)]
        for name in names:
            thing = package[home][name]
            blocks += filter(None, describe(name, thing.final_target if thing.is_alias else thing))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/reference.md").write_text(page(), encoding="utf-8")

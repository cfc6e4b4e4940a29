"""Fails if a public name or argument of any release in `.ci/releases` has gone, or takes less than it did."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import griffe

PACKAGE = "binance_orders"
# A private constructor may change: users get these from the client.
MADE_BY_THE_CLIENT = (
    "Bracket.__init__",
    "DeadManSwitch.__init__",
    "Tracker.__init__",
    "UserStream.__init__",
    "OrderHandle.__init__",
)


def load(folder: str) -> griffe.Module:
    return griffe.load(
        PACKAGE, search_paths=[folder], resolve_aliases=True, allow_inspection=False, try_relative_path=False
    )


def released(commit: str, folder: str) -> griffe.Module:
    archive = subprocess.run(["git", "archive", commit, PACKAGE], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return load(folder)


def breaks(old: griffe.Module, new: griffe.Module) -> Iterator[str]:
    for breakage in griffe.find_breaking_changes(old, new):
        changed_value = breakage.kind is griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
        if not changed_value and not breakage.obj.path.endswith(MADE_BY_THE_CLIENT):
            yield breakage.explain()


def main() -> int:
    found = []
    for commit in Path(".ci/releases").read_text().split():
        with tempfile.TemporaryDirectory() as folder:
            found += [f"{commit}: {text}" for text in breaks(released(commit, folder), load("."))]
    print(*found or ["Every released name and argument remains."], sep="\n")
    return bool(found)


sys.exit(main())

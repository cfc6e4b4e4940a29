"""Results and events as plain values."""

from __future__ import annotations

from decimal import Decimal
from typing import Any, ClassVar


class Plain:
    """Gives a struct `to_dict`."""

    __slots__ = ()
    __struct_fields__: ClassVar[tuple[str, ...]]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values, which `json.dumps` and pandas take. Decimals become floats."""
        return {name: plain(getattr(self, name)) for name in self.__struct_fields__ if name[0] != "_"}


def plain(value: Any) -> Any:
    """Any of those fields."""
    if isinstance(value, Decimal):
        return float(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(it) for it in value] if isinstance(value, list | tuple) else value

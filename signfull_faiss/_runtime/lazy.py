"""A cached property that a fork cannot leave locked."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """Before Python 3.12 the standard one holds a lock, which a forked child would wait on."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:  # type: ignore[override]
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))

"""Import this module, and FAISS's own functions and wrappers take our indexes.

    import signfull_faiss.plugin
    index = faiss.index_factory(d, "IDMap,SignFull")

Nothing else in the package changes the `faiss` module. FAISS's own indexes behave as before.
"""

from signfull_faiss._index import wrappers
from signfull_faiss._plugin import patching

__all__: list[str] = []

patching.install()


def __getattr__(name: str) -> type:
    """Pickles of the wrappers look for their classes here."""
    if name in wrappers.BY_NAME:
        return wrappers.BY_NAME[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

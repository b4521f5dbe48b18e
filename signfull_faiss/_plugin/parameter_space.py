"""`ParameterSpace.set_index_parameter`, which looks inside wrappers as FAISS's does."""

from typing import Any

from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.wrappers import Wrapper

_OUR_PARAMETERS = ("nprobe", "efSearch", "efConstruction", "candidates")


def set_index_parameters(space: Any, index: Any, description: str | int) -> None:
    """From text such as "nprobe=8,k_factor_rf=4", or from the number of a combination."""
    text = description if isinstance(description, str) else space.combination_name(description)
    settings = [setting.partition("=") for setting in text.replace(",", " ").split()]
    try:
        values = [(name, float(value)) for name, _, value in settings]
    except ValueError:
        raise RuntimeError(f"could not interpret the parameters {text!r}") from None
    for name, value in values:
        set_index_parameter(space, index, name, value)


def set_index_parameter(space: Any, index: Any, name: str, value: float) -> None:
    if name == "verbose":
        index.verbose = bool(value)
    if isinstance(index, Wrapper):
        for part in index.parts:
            set_index_parameter(space, part, name, value)
    elif isinstance(index, RefineIndex) and name == "k_factor_rf":
        index.k_factor = int(value)
    elif isinstance(index, RefineIndex):
        set_index_parameter(space, index.base_index, name, value)
    elif not isinstance(index, SignFullIndex):
        space.set_index_parameter(index, name, value)
    elif name != "verbose":
        holder = getattr(index, "hnsw", index) if name.startswith("ef") else index
        if name not in _OUR_PARAMETERS or not hasattr(holder, name):
            raise RuntimeError(f"could not set parameter {name} on {index!r}")
        setattr(holder, name, int(value))

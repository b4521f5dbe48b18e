"""FAISS's two kinds of string, for our indexes: those of `index_factory` and of `ParameterSpace`.

The order of the factory's rules is FAISS's. As in FAISS, a parameter is set inside any wrappers.
"""

import re

import faiss
from faiss import ParameterSpace

from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.nested import SubIndex
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.wrappers import Wrapper
from signfull_faiss._index.wrappers.pre_transform import IndexPreTransform

NAME = "SignFull"
_STORE = r"BFlat|BIVF\d+|BHNSW\d+|BHash\d+|FastScan|IVF\d+"
_OURS = re.compile(rf"(?:({_STORE}),)?{NAME}(\d*)(?:@(\d*\.?\d+))?")  # a store, signs, a recall
_OUR_PARAMETERS = ("nprobe", "efSearch", "efConstruction", "candidates")


def index_factory(d: int, description: str, metric: int = faiss.METRIC_L2, *_: object) -> SubIndex:
    if NAME not in description:
        return faiss.index_factory(d, description, metric)
    for name, wrap in (("IDMap2", faiss.IndexIDMap2), ("IDMap", faiss.IndexIDMap)):
        if found := re.fullmatch(f"(.+),{name}|{name},(.+)", description):
            return wrap(index_factory(d, found[1] or found[2], metric))
    if found := re.fullmatch(r"(.+),RFlat", description):
        return faiss.IndexRefineFlat(index_factory(d, found[1], metric))
    if found := re.fullmatch(r"(.+),Refine\((.+)\)", description):
        return faiss.IndexRefine(*(index_factory(d, side, metric) for side in found.groups()))
    if found := _OURS.fullmatch(description):
        return _new_index(d, metric, *found.groups())
    for comma in reversed(list(re.finditer(",", description.partition(NAME)[0]))):
        if transforms := _parse_transforms(d, description[: comma.start()]):
            inner = index_factory(transforms.index.d, description[comma.end() :], metric)
            return IndexPreTransform.over(inner, transforms)
    raise RuntimeError(
        f"could not parse index string {description}: expected SignFull, SignFull@0.99, "
        "SignFull256, or a store and signs such as BIVF1024,SignFull256; with any of FAISS's "
        "IDMap, transforms, RFlat and Refine(...)"
    )


def _new_index(
    d: int, metric: int, store: str | None, nbits: str, recall: str | None
) -> SignFullIndex:
    if not (store or nbits):
        return SignFullIndex(d, metric=metric, recall=float(recall) if recall else None)
    if recall or not nbits:
        raise RuntimeError(
            "could not parse index string: SignFull and SignFull@0.99 choose their own lists and "
            "bits, and a store needs a number of signs, as in BIVF1024,SignFull256"
        )
    store = f"{store},FastScan" if store and store.startswith("IVF") else store
    return SignFullIndex(d, int(nbits), metric=metric, store=store or "BFlat")


def _parse_transforms(d: int, prefix: str) -> faiss.IndexPreTransform | None:
    """FAISS's own `IndexPreTransform` over a flat index, if the prefix is only transforms."""
    try:
        index = faiss.index_factory(d, f"{prefix},Flat")
    except RuntimeError:
        return None
    inner = faiss.downcast_index(index.index) if type(index) is faiss.IndexPreTransform else None
    return index if isinstance(inner, faiss.IndexFlat) else None


def set_index_parameters(space: ParameterSpace, index: SubIndex, description: str | int) -> None:
    """Set them from text such as "nprobe=8,k_factor_rf=4", or from the number of a combination."""
    text = description if isinstance(description, str) else space.combination_name(description)
    settings = [setting.partition("=") for setting in text.replace(",", " ").split()]
    try:
        values = [(name, float(value)) for name, _, value in settings]
    except ValueError:
        raise RuntimeError(f"could not interpret the parameters {text!r}") from None
    for name, value in values:
        set_index_parameter(space, index, name, value)


def set_index_parameter(space: ParameterSpace, index: SubIndex, name: str, value: float) -> None:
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

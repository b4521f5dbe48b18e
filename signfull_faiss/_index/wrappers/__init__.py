"""FAISS's wrapper indexes, in Python, since its C++ cannot call one of ours."""

from signfull_faiss._index.wrappers.base import Wrapper
from signfull_faiss._index.wrappers.id_map import IndexIDMap, IndexIDMap2
from signfull_faiss._index.wrappers.pre_transform import IndexPreTransform
from signfull_faiss._index.wrappers.refine import IndexRefine, IndexRefineFlat
from signfull_faiss._index.wrappers.shards import IndexReplicas, IndexShards

_KINDS = (
    IndexIDMap,
    IndexIDMap2,
    IndexPreTransform,
    IndexRefine,
    IndexRefineFlat,
    IndexReplicas,
    IndexShards,
)
BY_NAME: dict[str, type[Wrapper]] = {kind.__name__: kind for kind in _KINDS}

for _kind in _KINDS:
    _kind.__module__ = "signfull_faiss.plugin"  # so that pickles name no private module

"""The indexes that `compare` measures, ours and FAISS's. bench/ builds on the same interface."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from signfull_faiss import SignFullIndex, build_index, write_index
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import is_sparse

Setting = dict[str, int]
Search = Callable[[checks.Rows], np.ndarray]  # from queries (nq, d) to ids (nq, k)


class Contender:
    """An index that is measured beside others, and the search settings to measure it at."""

    ours = False
    exact = False
    name: str
    python: str  # the line of Python that creates the index
    index: Any  # of whichever library
    settings: Sequence[Setting] = ({},)

    def train(self, x: checks.Rows) -> None:
        self.index.train(x)

    def add(self, x: checks.Rows) -> None:
        self.index.add(x)

    def save(self, path: Path) -> None:
        write_index(self.index, path)

    def searcher(self, k: int, **setting: int) -> Search:
        """A search at this setting. Ask just before searching: it may set the index's fields."""
        index = self.index
        for name, value in setting.items():
            setattr(index, name, value)
        return lambda x: index.search(x, k)[1]


class SignFullContender(Contender):
    ours = True

    def __init__(self, d: int, metric: str, probes: Sequence[int] = (), **options: Any) -> None:
        options = options or {"store": "BFlat"}  # with none, it would be self-tuning
        self.index = index = SignFullIndex(d, metric=metric, **options)
        encoder = options.get("encoder", "orthogonal")
        if options.get("center"):
            encoder += " centred"
        store = options.get("store", "BFlat")
        self.name = f"signfull {encoder} {index.nbits} bits, {store}"
        if "refine" in options:
            self.name += f", refine={options['refine']}"
        arguments = "".join(f", {name}={value!r}" for name, value in options.items())
        self.python = f"index = sf.SignFullIndex({d}{arguments}, metric={metric!r})"
        self.settings = [{"nprobe": nprobe} for nprobe in probes] or [{}]


class TunedContender(Contender):
    """The index that `build_index` picks.

    It needs all the vectors, so `train` builds and resets.
    """

    ours = True

    def __init__(self, xb: checks.Rows, metric: str, k: int, recall: float = 0.95) -> None:
        self._build = partial(build_index, xb, recall, metric=metric, k=k)
        self.name = f"signfull build_index({recall})"
        self.python = f"index = sf.SignFullIndex({xb.shape[1]}, recall={recall}, metric={metric!r})"

    def train(self, x: checks.Rows) -> None:
        self.index = self._build()
        self.index.reset()


class FaissContender(Contender):
    """A FAISS index.

    For cosine, vectors are normalised and ranked by L2, which suits quantizers. Flat uses ip.
    """

    def __init__(self, d: int, metric: str, factory: str, probes: Sequence[int] = ()) -> None:
        self.exact, self._unit = factory == "Flat", metric == "cosine"
        by_product = (metric == "ip" or (self._unit and self.exact)) and "LSH" not in factory
        kind = "METRIC_INNER_PRODUCT" if by_product else "METRIC_L2"
        self.index = faiss.index_factory(d, factory, getattr(faiss, kind))
        self.name = f"FAISS {factory}"
        self.python = f"index = faiss.index_factory({d}, {factory!r}, faiss.{kind})"
        self.settings = [{"nprobe": nprobe} for nprobe in probes] or [{}]
        if factory.startswith("OPQ") and factory.endswith("x4fs"):
            # By default, OPQ learns its rotation for 8-bit codes.
            rotation = faiss.downcast_VectorTransform(self.index.chain.at(0))
            rotation.pq = self._pq = faiss.ProductQuantizer(rotation.d_out, rotation.M, 4)
            self.python += "  # and give the OPQ matrix a 4-bit pq before training"
        if probes:
            faiss.extract_index_ivf(self.index).cp.min_points_per_centroid = 1

    def train(self, x: checks.Rows) -> None:
        self.index.train(self._prepare(x))

    def add(self, x: checks.Rows) -> None:
        self.index.add(self._prepare(x))

    def save(self, path: Path) -> None:
        faiss.write_index(self.index, str(path))

    def searcher(self, k: int, **setting: int) -> Search:
        for name, value in setting.items():
            faiss.ParameterSpace().set_index_parameter(self.index, name, value)
        return lambda x: self.index.search(self._prepare(x), k)[1]

    def _prepare(self, x: checks.Rows) -> checks.Rows:
        if not self._unit:
            return x
        x = np.array(x, np.float32)
        faiss.normalize_L2(x)
        return x


def _rabitq_bytes(d: int) -> int:
    """The size of a RaBitQ code in bytes. The other codes are sized to match it."""
    return -(-d // 8) + 8


def learned_contender(
    d: int, metric: str, nlist: int = 0, probes: Sequence[int] = (), size: int = 0
) -> SignFullContender:
    """A learned FastScan index, with as many bits as fit in `size` bytes with the scalars."""
    store = f"IVF{nlist},FastScan" if nlist else "FastScan"
    options: dict[str, Any] = {"encoder": "learned", "store": store}
    others = SignFullIndex(d, 8, metric=metric, **options).code_size - 1
    return SignFullContender(
        d, metric, probes, nbits=8 * ((size or _rabitq_bytes(d)) - others), **options
    )


def opq_contender(d: int, metric: str, bits: int, size: int = 0) -> FaissContender:
    parts = (size or _rabitq_bytes(d)) * 8 // bits
    code = f"PQ{parts}x4fs" if bits == 4 else f"PQ{parts}np"
    return FaissContender(d, metric, f"OPQ{parts}_{d + -d % parts},{code}")


def usual_contenders(xb: checks.Rows, metric: str, k: int) -> list[Contender]:
    """The contenders that suit these vectors, ours first."""
    n, d = xb.shape
    if is_sparse(xb):
        return [
            SignFullContender(d, metric, nbits=nbits, encoder="gaussian", store=store)
            for nbits in (256, 1024)
            for store in ("BFlat", "FastScan")
        ]
    graph = FaissContender(d, metric, "HNSW32")
    graph.settings = [{"efSearch": max(breadth, k)} for breadth in (32, 128)]
    found: list[Contender] = [
        TunedContender(xb, metric, k),
        graph,
        SignFullContender(d, metric),
        SignFullContender(d, metric, center=True, store="FastScan"),
        FaissContender(d, metric, "Flat"),
        FaissContender(d, metric, "LSHr"),
        FaissContender(d, metric, "RR,RaBitQfs"),
    ]
    if d <= 4096:
        found.append(learned_contender(d, metric))
    if d <= 4096 and n >= 1000:
        found.append(opq_contender(d, metric, 4))
    if d <= 4096 and n >= 20_000:
        nlist, probes = 256, (8, 32)
        found.append(learned_contender(d, metric, nlist, probes))
        found.append(FaissContender(d, metric, f"RR,IVF{nlist},RaBitQfs", probes))
    return sorted(found, key=lambda contender: not contender.ours)

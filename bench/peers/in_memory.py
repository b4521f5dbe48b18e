"""The contenders whose search settings are swept, on unit rows. Built ones are kept on disk.

NGT-QG is not among them. The wheel `ngt` can search such a graph, but not build one.
"""

import re
import sys
from itertools import product
from pathlib import Path

import faiss
import numpy as np

import signfull_faiss as sf
from bench.data.datasets import CACHE
from signfull_faiss._cli.contenders import Contender, FaissContender, Search
from signfull_faiss._index.base import handle_of

Variant = float | str | None  # a second setting, in the library's own terms


class SweptContender(Contender):
    """A contender that is given all its rows at once, and searched at many settings.

    A search has an effort, which raises its recall, and a variant, of which all are tried.
    """

    family: str
    most_effort = 4096  # with inverted lists, effort is nprobe, so this is the number of lists

    def train(self, xb: np.ndarray) -> None:
        """Most libraries train as they add."""

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        raise NotImplementedError

    def variants(self, k: int) -> tuple[Variant, ...]:
        return (None,)

    def least_effort(self, k: int) -> int:
        return min(2 if k <= 10 else 8, self.most_effort)

    def searcher(self, k: int, effort: int, variant: Variant, threads: int) -> Search:
        raise NotImplementedError

    def path_for(self, data: str) -> Path:
        return CACHE / "indexes" / data / re.sub(r"\W+", "-", self.name)

    def prepare(self, data: str, xb: np.ndarray) -> int:
        """Build or load, and give the bytes of the saved index, all of it."""
        path = self.path_for(data)
        if not path.exists():
            print(f"building {self.name} on {data}", file=sys.stderr)
            self.train(xb)
            self.add(xb)
            path.parent.mkdir(parents=True, exist_ok=True)
            self.save(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        self.load(path)
        return sum(part.stat().st_size for part in (path.iterdir() if path.is_dir() else [path]))


class SweptSignFull(SweptContender):
    """What `build_index` returns.

    A variant is a number of candidates, with the effort as `nprobe`. Without one, each query stops
    by itself, for a target of effort / (effort + 1).
    """

    family, name = "signfull", "signfull build_index"
    setting = 19, None  # its own target, 0.95

    def add(self, xb: np.ndarray) -> None:
        self.index = sf.build_index(xb)

    def save(self, path: Path) -> None:
        sf.write_index(self.index, path)

    def load(self, path: Path) -> None:
        self.index = sf.read_index(path)
        self.most_effort = self.index.nlist

    def least_effort(self, k: int) -> int:
        return 1

    def variants(self, k: int) -> tuple[int | None, ...]:
        return None, *(round(k * share) for share in (1, 1.2, 1.4, 1.7, 2, 2.5, 3.2, 4.5, 7, 10))

    def searcher(self, k: int, effort: int, variant: int | None, threads: int) -> Search:
        index, highest = self.index, handle_of(self.index).state.maintenance.quantization_recall
        if variant:
            index.nprobe, index.candidates, target = effort, variant, None
        else:
            index.nprobe, index.candidates, target = None, None, min(effort / (effort + 1), highest)
        return lambda x: index.search(x, k, recall=target)[1]


class Rabitqlib(SweptContender):
    def __init__(self, nlist: int, bits: int) -> None:
        self.family = "rabitqlib IVF"
        self.name, self.most_effort, self._bits = f"rabitqlib IVF{nlist}, {bits}-bit", nlist, bits

    def add(self, xb: np.ndarray) -> None:
        from rabitqlib import IvfIndex

        threads = faiss.omp_get_max_threads()
        self.index = IvfIndex(
            xb.shape[1], self.most_effort, nbits=self._bits, routing="flat_rabitq"
        )
        self.index.train(xb, num_threads=threads)
        self.index.add(xb, num_threads=threads)

    def load(self, path: Path) -> None:
        from rabitqlib import IvfIndex

        self.index = IvfIndex.load(str(path))
        assert self.index.routing == "flat_rabitq", "its fastest routing was not saved"

    def variants(self, k: int) -> tuple[bool, ...]:
        return False, True

    def searcher(self, k: int, effort: int, variant: bool, threads: int) -> Search:
        search = self.index.search
        return lambda x: search(x, k, effort, high_accuracy=variant, num_threads=threads)[0]


class SymphonyQG(SweptContender):
    family = "SymphonyQG"

    def __init__(self, bits: int) -> None:
        self.name, self._bits = f"SymphonyQG, {bits}-bit", bits

    def add(self, xb: np.ndarray) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex(xb.shape[1], nbits=self._bits)
        self.index.add(xb, num_threads=faiss.omp_get_max_threads())

    def load(self, path: Path) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex.load(str(path))

    def least_effort(self, k: int) -> int:
        return k

    def searcher(self, k: int, effort: int, variant: None, threads: int) -> Search:
        search = self.index.search
        return lambda x: search(x, k, effort, num_threads=threads)[0]


class Glass(SweptContender):
    """Glass, from `pyglass-portable`, a third party's build, with the settings that VIBE sweeps.

    A variant is a pair of codes: one to walk the graph with, and one to refine with. The file holds
    only the graph, and the bytes that are added to it are those of the smallest pair.
    """

    family = "Glass"

    def __init__(self, edges: int) -> None:
        self.name, self._edges = f"Glass HNSW{edges}", edges

    def add(self, xb: np.ndarray) -> None:
        import glass

        builder = glass.Index(index_type="HNSW", metric="IP", R=self._edges, L=400, quant="SQ8U")
        self.index = builder.build(xb)

    def load(self, path: Path) -> None:
        import glass

        self.index = glass.Graph(str(path))

    def prepare(self, data: str, xb: np.ndarray) -> int:
        import glass

        size, self._searchers = super().prepare(data, xb), {}
        for codes in product(("SQ4U", "SQ8U"), ("FP16", "FP32")):
            graph = glass.Graph(str(self.path_for(data)))  # a searcher takes its graph over
            self._searchers["+".join(codes)] = searcher = glass.Searcher(graph, xb, "IP", *codes)
            searcher.optimize(num_threads=1)
        return size + xb.size // 2 + 2 * xb.size

    def variants(self, k: int) -> tuple[str, ...]:
        return tuple(self._searchers)

    def least_effort(self, k: int) -> int:
        return k

    def searcher(self, k: int, effort: int, variant: str, threads: int) -> Search:
        searcher = self._searchers[variant]
        searcher.set_ef(effort)
        if threads == 1:
            return lambda x: searcher.search(x[0], k)[0][None]
        return lambda x: searcher.batch_search(x, k, threads)[0]


class SweptFaiss(FaissContender, SweptContender):
    def load(self, path: Path) -> None:
        self.index = faiss.read_index(str(path))


class FaissHnsw(SweptFaiss):
    """The vectors have unit length, so inner product and L2 have the same exact neighbours."""

    def __init__(self, family: str, d: int, metric: str, factory: str) -> None:
        super().__init__(d, metric, factory)
        self.family, self.index.hnsw.efConstruction = family, 200

    def train(self, xb: np.ndarray) -> None:
        self.index.train(xb[:50_000])

    def least_effort(self, k: int) -> int:
        return k

    def searcher(self, k: int, effort: int, variant: None, threads: int) -> Search:
        index = self.index
        index.hnsw.efSearch = effort
        return lambda x: index.search(x, k)[1]


class FaissFastScan(SweptFaiss):
    """Inverted lists of 4-bit product codes, refined with 8 bits a dimension."""

    family = "FAISS quantised"

    def __init__(self, nlist: int, d: int) -> None:
        codes = f"PQ{d // 2}x4fs"
        super().__init__(d, "l2", f"IVF{nlist}({codes},RFlat),{codes},Refine(SQ8)")
        self.most_effort = nlist

    def train(self, xb: np.ndarray) -> None:
        self.index.train(xb[: max(50_000, 40 * self.most_effort)])

    def variants(self, k: int) -> tuple[float, ...]:
        return 1.5, 2, 3, 5, 8

    def searcher(self, k: int, effort: int, variant: float, threads: int) -> Search:
        index = self.index
        faiss.extract_index_ivf(index).nprobe, index.k_factor = effort, variant
        return lambda x: index.search(x, k)[1]


class Scann(SweptContender):
    family = "ScaNN"

    def __init__(self, nlist: int) -> None:
        self.name, self.most_effort = f"ScaNN, {nlist} leaves", nlist

    def add(self, xb: np.ndarray) -> None:
        from scann import scann_ops_pybind

        builder = scann_ops_pybind.builder(xb, 10, "dot_product")
        builder.set_n_training_threads(faiss.omp_get_max_threads())
        builder.tree(self.most_effort, 10, 200_000, spherical=True, quantize_centroids=True)
        self.index = builder.score_ah(2, anisotropic_quantization_threshold=0.2).reorder(50).build()

    def save(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.index.serialize(str(path), relative_path=True)

    def load(self, path: Path) -> None:
        from scann import scann_ops_pybind

        self.index = scann_ops_pybind.load_searcher(str(path))

    def variants(self, k: int) -> tuple[int, ...]:
        return tuple(round(k * share) for share in (1.6, 3, 6))

    def searcher(self, k: int, effort: int, variant: int, threads: int) -> Search:
        index = self.index
        if threads == 1:
            return lambda x: index.search(x[0], k, variant, effort)[0][None]
        index.set_num_threads(threads)
        return lambda x: index.search_batched_parallel(x, k, variant, effort, 64)[0]


class Lorann(SweptContender):
    family = "LoRANN"

    def __init__(self, nlist: int) -> None:
        self.name, self.most_effort = f"LoRANN, {nlist} clusters", nlist

    def add(self, xb: np.ndarray) -> None:
        from lorann import LorannIndex

        self.index = LorannIndex(xb, self.most_effort, 256, quantization_bits=4)
        self.index.build(n_threads=faiss.omp_get_max_threads())

    def load(self, path: Path) -> None:
        from lorann import LorannIndex

        self.index = LorannIndex.load(str(path))

    def variants(self, k: int) -> tuple[int, ...]:
        return tuple(k + more for more in (40, 100, 200, 400, 1000))

    def searcher(self, k: int, effort: int, variant: int, threads: int) -> Search:
        search = self.index.search
        if threads == 1:
            return lambda x: search(x[0], k, effort, variant, n_threads=1)[None]
        return lambda x: search(x, k, effort, variant, n_threads=threads)


class Turbovec(SweptContender):
    """A full scan, with nothing to set."""

    family, name, most_effort = "turbovec", "turbovec, 4-bit", 1

    def add(self, xb: np.ndarray) -> None:
        from turbovec import TurboQuantIndex

        self.index = TurboQuantIndex(xb.shape[1], 4)
        self.index.add(xb)

    def save(self, path: Path) -> None:
        self.index.write(str(path))

    def load(self, path: Path) -> None:
        from turbovec import TurboQuantIndex

        self.index = TurboQuantIndex.load(str(path))

    def searcher(self, k: int, effort: int, variant: None, threads: int) -> Search:
        search = self.index.search
        return lambda x: search(x, k)[1]


def peers(n: int, d: int) -> list[SweptContender]:
    nlist = 2 ** round(np.log2(3.5 * n**0.5))
    widths = (8, 4) if n < 500_000 else (8,)  # on a million rows, one graph takes long enough
    rabitq = [(nlist // 2, 7), (nlist, 7), (2 * nlist, 7), (nlist, 5)]
    return [
        *(Rabitqlib(lists, bits) for lists, bits in rabitq),
        *(SymphonyQG(bits) for bits in widths),
        *(Glass(edges) for edges in ((8, 16, 32, 48, 64) if n < 500_000 else (32,))),
        FaissHnsw("FAISS HNSW", d, "ip", "HNSW24"),
        FaissHnsw("FAISS quantised", d, "l2", "HNSW24,SQ8"),
        FaissFastScan(nlist, d),
        Scann(nlist // 2),
        Lorann(nlist // 2),
        Turbovec(),
    ]

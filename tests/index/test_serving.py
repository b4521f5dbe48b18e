"""Forks, memory maps and imports, as a server meets them."""

import os

import numpy as np
import pytest
from helpers import Q, assert_same, filled, gaussian, run

import signfull_faiss as sf

FORK = """
    import os, signal, sys, faiss, numpy as np, signfull_faiss as sf
    from helpers import Q, gaussian, only

    def in_child(work):
        if not os.fork():
            signal.alarm(100)
            try:
                print(work(), flush=True)
            except RuntimeError as error:
                print("spawn" in str(error) and "refused", flush=True)
            os._exit(0)
        os.wait()

    scan, binary = (sf.read_index(path, mmap=True) for path in sys.argv[1:])
    xq = gaussian(500)
    scan.nprobe = 3
    in_child(lambda: scan.search(xq, 1)[1].shape == (500, 1))
    faiss.omp_set_num_threads(2)
    faiss.knn(xq, gaussian(5000), 5)
    in_child(lambda: binary.search(xq, 1)[1].shape == (500, 1))
    expected = scan.search(xq, 5, only(range(150)))[1]
    binary.search(Q, 1)
    in_child(lambda: (scan.search(xq, 5, only(range(150)))[1] == expected).all())
    in_child(lambda: scan.add(xq) or scan.ntotal == 700)
    in_child(lambda: binary.search(Q, 1))
    in_child(lambda: sf.DeviceIndex(scan))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_answer_or_are_told_to_spawn(tmp_path):
    sf.write_index(filled("learned", "all"), tmp_path / "scan")
    sf.write_index(filled(), tmp_path / "binary")
    assert (
        run(FORK, tmp_path / "scan", tmp_path / "binary").split() == ["True"] * 4 + ["refused"] * 2
    )


@pytest.mark.slow
def test_fastscan_needs_no_jax(tmp_path):
    sf.write_index(filled("learned", "all"), tmp_path / "index")
    code = """
        import sys, numpy as np, signfull_faiss as sf
        from helpers import ROOT
        for path in (sys.argv[1], ROOT / "tests/fixtures/v1/learned-IVF4-FastScan-l2.signfull"):
            index = sf.read_index(path, mmap=True)
            D, I = index.search(x := np.ones(index.d), 3)
            index.rerank(x, I, 1), index.range_search(x, 0.5), index.upsert(x, [1])
        print("jax" in sys.modules)
    """
    assert run(code, tmp_path / "index").split() == ["False"]


@pytest.fixture
def large(tmp_path):
    index = filled("orthogonal", "all", x=gaussian(140_000))
    sf.write_index(index, tmp_path / "index")
    return index, tmp_path / "index"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:4 lists are too few")
def test_a_mapped_store_is_searched_in_place_and_verified_before_it_changes(large):
    index, path = large
    mapped = sf.read_index(path, mmap=True)
    assert_same(mapped.search(Q, 5), index.search(Q, 5))
    store = mapped._handle.state.table.store
    assert not any(a.flags.writeable for a in (store.records, store.lists.rows))
    data = bytearray(path.read_bytes())
    data[-100] ^= 1
    path.with_name("damaged").write_bytes(data)
    damaged = sf.read_index(path.with_name("damaged"), mmap=True)  # its rows are not read
    for call in (
        lambda: damaged.add(Q),
        lambda: sf.write_index(damaged, path),
        lambda: sf.read_index(path.with_name("damaged")),
    ):
        with pytest.raises(ValueError, match="damaged"):
            call()
    mapped.upsert(Q, np.arange(16))
    assert mapped.search(Q, 1)[1].ravel().tolist() == list(range(16))
    assert_same(sf.read_index(path).search(Q, 5), index.search(Q, 5))


def test_the_first_results_do_not_depend_on_k(any_store):
    index = filled("centred", any_store, x=gaussian(2000))
    index.candidates = 60
    first = index.search(Q, 5)
    for k in (10, 50):
        assert_same([part[:, :5] for part in index.search(Q, k)], first, 1e-6)

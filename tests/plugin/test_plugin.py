"""FAISS's own functions on our indexes, and the manual's table of them."""

import io
import os
import re

import faiss
import numpy as np
import pytest
from helpers import ROOT, Q, X, assert_same, embeddings, filled, run, saved

import signfull_faiss as sf

pytestmark = pytest.mark.usefixtures("plugin")


@pytest.mark.slow
def test_only_the_plugin_changes_faiss():
    code = """
        import faiss, inspect, pytest
        from faiss import index_factory

        def members():
            kinds = [kind for kind in vars(faiss).values() if inspect.isclass(kind)]
            owners = [faiss, faiss.swigfaiss._swigfaiss, *kinds]
            return [{name: id(value) for name, value in vars(one).items()} for one in owners]

        before = members()
        import signfull_faiss as sf
        sf.rerank_bits, sf.DeviceIndex
        assert members() == before
        with pytest.raises(RuntimeError, match="could not parse"):
            index_factory(8, "SignFull")
        import signfull_faiss.plugin
        assert index_factory(8, "SignFull").d == 8  # imported before the plugin was
    """
    run(code)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SignFull", "metric='l2'.*recall=0.95>$"),
        ("IDMap2,SignFull@0.99", "^<IndexIDMap2 over .*recall=0.99"),
        ("SignFull@.9,IDMap", "^<IndexIDMap over .*recall=0.9>"),
        ("SignFull64", "nbits=64.*encoder='orthogonal'.*store='BFlat', estimator='rho_sn'"),
        ("BIVF4,SignFull256", "nbits=256.*store='BIVF4'"),
        ("BHNSW8,SignFull256", "store='BHNSW8'"),
        ("IVF4,SignFull256,RFlat", "^<IndexRefineFlat"),
        ("PCA16,L2norm,BIVF4,SignFull64", "^<IndexPreTransform over .*d=16.*BIVF4"),
        ("PCA16,IDMap,SignFull", "^<IndexPreTransform over <IndexIDMap over .*d=16"),
        ("OPQ4,IVF4,PQ4x4,Refine(SignFull)", "^<IndexRefine "),
        ("IDMap,SignFull128,Refine(SQ8)", "^<IndexIDMap over <IndexRefine "),
    ],
)
def test_factory_strings(text, expected):
    index, xb = faiss.index_factory(32, text), embeddings(300, 32)
    assert re.search(expected, repr(index))
    index.train(xb)
    index.add_with_ids(xb, np.arange(300)) if "IDMap" in text else index.add(xb)
    assert np.mean(index.assign(xb, 1)[:, 0] == np.arange(300)) > 0.9


@pytest.mark.parametrize(
    "text",
    ["SignFul", "IVF4,SignFull", "SignFull64@0.9", "HNSW8,SignFull64", "IVF4(SignFull),Flat"],
)
def test_a_bad_factory_string(text):
    with pytest.raises(RuntimeError, match="could not parse index string"):
        faiss.index_factory(32, text)


def test_several_indexes_of_both_kinds_share_a_stream(tmp_path):
    ours, theirs = filled("learned", "links"), faiss.index_factory(32, "Flat")
    theirs.add(X)
    with open(path := tmp_path / "indexes", "wb") as file:
        writer = faiss.BufferedIOWriter(faiss.PyCallbackIOWriter(file.write))
        for index in (ours, theirs, ours, ours):
            faiss.write_index(index, writer)
        del writer
    faiss.copy_array_to_vector(np.fromfile(path, np.uint8), (memory := faiss.VectorIOReader()).data)
    callbacks = [faiss.PyCallbackIOReader(io.BytesIO(path.read_bytes()).read) for _ in range(2)]
    buffered = faiss.BufferedIOReader(callbacks[1], 1000)
    for reader in (memory, callbacks[0], buffered, faiss.FileIOReader(str(path))):
        for index in (ours, theirs, ours, ours):
            assert_same(faiss.read_index(reader).search(Q, 3), index.search(Q, 3))


def test_every_way_to_read_gives_the_last_commit(tmp_path):
    faiss.write_index(filled("learned", "links"), path := str(tmp_path / "index"))
    with sf.open_index(path) as index:
        index.add(Q)
    data = np.fromfile(path, np.uint8)
    assert b"SFCOMMIT" in data.tobytes()
    buffered = faiss.BufferedIOReader(faiss.PyCallbackIOReader(io.BytesIO(data.tobytes()).read))
    bare = faiss.PyCallbackIOReader(io.BytesIO(data.tobytes()).read)
    sources = path, tmp_path / "index", buffered, bare, faiss.FileIOReader(path)
    for index in (faiss.deserialize_index(data), *map(faiss.read_index, sources)):
        assert index.ntotal == 216
    with pytest.raises(ValueError, match="truncated"):
        faiss.deserialize_index(data[:900])


@pytest.mark.parametrize("flag", ["IO_FLAG_MMAP", "IO_FLAG_MMAP_IFC", "IO_FLAG_READ_ONLY"])
def test_the_flags_for_mapping(flag, tmp_path):
    faiss.write_index(filled(store="FastScan"), path := str(tmp_path / "index"))
    index = faiss.read_index(path, getattr(faiss, flag))
    assert (index._handle.state.source.mapping() is not None) == ("MMAP" in flag)


def test_parameters_reach_through_wrappers():
    space = faiss.ParameterSpace()
    index = faiss.index_factory(32, "IDMap,PCA16,BIVF8,SignFull64,RFlat")
    space.set_index_parameters(index, "nprobe=5, k_factor_rf=3,candidates=70")
    inner = faiss.downcast_index(index.index.base_index.index)
    assert (inner.nprobe, inner.candidates, index.index.k_factor) == (5, 70, 3)
    with pytest.raises(AttributeError, match="ParameterSpace"):
        index.nprobe = 9
    with pytest.raises(RuntimeError, match="could not set parameter efSearch"):
        space.set_index_parameter(index, "efSearch", 5)
    index = faiss.index_factory(32, "IVF8,PQ4,Refine(SignFull)")
    space.set_index_parameter(index, "nprobe", 6)
    assert faiss.extract_index_ivf(index).nprobe == 6
    index = faiss.index_factory(32, "BHNSW8,SignFull64")
    space.set_index_parameters(index, "efSearch=33,efConstruction=77")
    assert (index.efSearch, faiss.clone_index(index).hnsw.efConstruction) == (33, 77)
    space.set_index_parameter(index := faiss.index_factory(32, "SignFull"), "nprobe", 9)
    assert faiss.clone_index(index).nprobe == 9


def test_faiss_own_errors_are_unchanged(tmp_path):
    with pytest.raises(TypeError, match="in method 'clone_index'"):
        faiss.clone_index("index")
    with pytest.raises(RuntimeError, match="could not open"):
        faiss.read_index(str(tmp_path / "nothing"))
    index = faiss.deserialize_index(faiss.serialize_index(faiss.index_factory(8, "IDMap,Flat")))
    assert type(index) is faiss.IndexIDMap is type(faiss.IndexIDMap(faiss.IndexFlat(8)))


@pytest.mark.slow
def test_every_constructor_and_function_refuses_our_index_by_name_or_takes_it():
    """In a process of its own, which shows that nothing crashes."""
    code = """
        import faiss, inspect, signfull_faiss.plugin
        named = 0
        for text in ("SignFull", "IDMap,SignFull"):
            for name, thing in list(vars(faiss.swigfaiss).items()):
                for more in ((), (8,), (8, 4)) if callable(thing) and name[0] != "_" else ():
                    try:
                        thing(faiss.index_factory(8, text), *more)
                    except Exception as error:
                        assert "in method" not in str(error), (name, error)
                        assert "overloaded function" not in str(error), (name, error)
                        named += "to_faiss()" in str(error)
        assert named > 1000
    """
    run(code)


def table_rows():
    page = (ROOT / "docs" / "plugin.md").read_text()
    rows = re.findall(r"^\| (`.*?`) \| (yes|no)\b", page, re.MULTILINE)
    return [(call, works) for calls, works in rows for call in re.findall("`(.*?)`", calls)]


@pytest.mark.parametrize(("call", "works"), table_rows())
def test_the_manuals_table_of_calls(call, works, tmp_path):
    index, empty = (faiss.index_factory(32, "SignFull") for _ in range(2))
    index.add(X)
    faiss.write_index(index, path := str(tmp_path / "index"))
    names = vars(faiss) | {"index": index, "empty": empty, "path": path, "x": Q, "d": 32}
    names |= {"ids": 1000 + np.arange(16), "data": np.frombuffer(saved(index), np.uint8)}
    names |= {"codes": index.sa_encode(Q), "writer": faiss.VectorIOWriter()}
    names |= {"reader": faiss.FileIOReader(path), "transform": faiss.PCAMatrix(64, 32)}
    if works == "yes":
        eval(call, names)
    else:
        with pytest.raises((TypeError, AttributeError), match=r"to_faiss\(\)"):
            eval(call, names)


@pytest.mark.parametrize("order", ["{torch}; {plugin}", "{plugin}; {torch}"])
def test_tensors_under_torch_utils(order):
    pytest.importorskip("torch")
    imports = {
        "torch": "import faiss.contrib.torch_utils",
        "plugin": "import signfull_faiss.plugin",
    }
    code = f"""
        import faiss, torch
        {order.format(**imports)}
        x, results = torch.randn(50, 8), []
        for text in ("Flat", "SignFull", "IDMap,L2norm,SignFull,RFlat"):
            index = faiss.index_factory(8, text)
            index.add_with_ids(x, torch.arange(50)) if "IDMap" in text else index.add(x)
            D, I = index.search(x, 1, I=(given := torch.empty(50, 1, dtype=torch.int64)))
            assert I is given and (I[:, 0] == torch.arange(50)).all()
            found = D, index.assign(x, 2), *index.range_search(x, 1e-3)
            results.append([(type(one), one.dtype, one.shape) for one in found])
            assert isinstance(index.search(x.numpy(), 1)[0], type(x.numpy()))
        assert results[0] == results[1] == results[2]
    """
    run(code)


def test_an_index_of_faiss_is_not_written_over_a_file_that_is_open_for_changes(tmp_path):
    faiss.write_index(filled(store="FastScan"), path := str(tmp_path / "index"))
    with sf.open_index(path) as writer:
        with pytest.raises(BlockingIOError):
            faiss.write_index(faiss.IndexFlatL2(32), path)
        with pytest.raises(BlockingIOError):
            faiss.write_index_binary(faiss.IndexBinaryFlat(32), path)
        writer.add(Q)
        faiss.write_index(writer, path)
    assert faiss.read_index(path).ntotal == len(X) + len(Q)
    faiss.write_index(faiss.IndexFlatL2(32), path)
    assert faiss.read_index(path).ntotal == 0


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_error_wherever_the_file_is_cut(tmp_path):
    code = """
        import resource, signal, sys, faiss, pytest, signfull_faiss.plugin
        from helpers import X, saved
        (index := faiss.index_factory(32, "SignFull")).add(X)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        for room in (size := len(saved(index))) - 1, size - 5000, 100:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
            with pytest.raises(OSError, match="could not write"):
                faiss.write_index(index, faiss.FileIOWriter(sys.argv[1]))
    """
    run(code, tmp_path / "index")


def test_a_refined_index_encodes_and_decodes():
    index = faiss.index_factory(32, "SignFull64,RFlat")
    index.train(X)
    codes = index.sa_encode(X)
    assert codes.shape == (200, index.sa_code_size())
    np.testing.assert_array_equal(index.sa_decode(codes), X)

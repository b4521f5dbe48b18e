"""Saving, loading, damage and memory mapping."""

import copy
import os
import pickle
import struct
import zlib

import faiss
import pytest
from helpers import FINER, Q, X, assert_same, filled, loaded, run, saved, untrained
from hypothesis import given
from hypothesis import strategies as st

import signfull_faiss as sf
from signfull_faiss._persist.contents import VERSION


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_every_way_of_copying(encoder, any_store, metric, tmp_path):
    if encoder == "gaussian" and any_store in FINER:
        any_store = "spill"  # it takes no refinement
    index, path = filled(encoder, any_store, metric), tmp_path / "索引 é" / "a.idx"
    path.parent.mkdir()
    sf.write_index(index, path)
    copies = [sf.read_index(path), sf.read_index(str(path), mmap=True), loaded(saved(index))]
    copies += [pickle.loads(pickle.dumps(index)), copy.deepcopy(index)]
    expected, on_disk = index.search(Q, 10, candidates=50), path.read_bytes()
    for other in copies:
        assert_same(other.search(Q, 10, candidates=50), expected)
        other.add(Q)
        other.remove_ids([0])
        assert other.search(Q, 1)[1].ravel().tolist() == list(range(199, 215))
    assert (index.ntotal, path.read_bytes()) == (200, on_disk)


def test_an_untrained_index_can_be_saved(encoder, store):
    index = loaded(saved(untrained(encoder, store, nbits=64)))
    index.train(X)
    index.add(X)
    assert index.search(X[5], 1)[1] == 5


@pytest.mark.slow
def test_a_new_process_with_other_jax_flags_makes_the_same_codes(tmp_path):
    names = ["gaussian", "orthogonal", "learned"]
    for name in names:
        sf.write_index(filled(name), tmp_path / name)
    code = """
        import sys, signfull_faiss as sf
        from helpers import Q
        for path in sys.argv[1:]:
            index = sf.read_index(path)
            index.add(Q)
            assert index.search(Q, 1)[1].ravel().tolist() == list(range(200, 216))
            assert sf.DeviceIndex(index).search(Q, 1)[1].ravel().tolist() == list(range(200, 216))
            sf.write_index(index, path)
    """
    flags = {
        "JAX_ENABLE_X64": "1",
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
        "JAX_THREEFRY_PARTITIONABLE": "0",
    }
    run(code, *(tmp_path / name for name in names), **flags)
    for name in names:
        index = filled(name)
        index.add(Q)
        assert (tmp_path / name).read_bytes() == saved(index)


@pytest.fixture(scope="module", params=["BFlat", "BHNSW16", "IVF4,FastScan"])
def data(request):
    return saved(filled("centred", request.param, x=X[:20], nbits=32))


@given(where=st.floats(0, 1, exclude_max=True))
def test_a_file_cut_short(data, where):
    with pytest.raises(ValueError, match="truncated"):
        loaded(data[: int(where * len(data))])


@given(where=st.floats(0, 1, exclude_max=True), change=st.integers(1, 255), early=st.booleans())
def test_a_changed_byte(data, where, change, early):
    altered = bytearray(data)
    altered[int(where * (32 if early else len(data)))] ^= change
    with pytest.raises(ValueError, match=r"damaged|plain FAISS"):
        loaded(altered)


def resealed(data, old=b"", new=b"", version=VERSION):
    """The file with a changed header, and checksums to match."""
    length = struct.unpack_from("<I", data, 12)[0]
    header = data[24 : 24 + length].replace(old, new)
    preamble = struct.pack("<8sIII", data[:8], version, len(header), zlib.crc32(header))
    return preamble + struct.pack("<I", zlib.crc32(preamble)) + header + data[24 + length :]


def test_files_that_are_not_ours(data, tmp_path):
    assert loaded(resealed(data)).ntotal == 20
    for other, message in [
        (resealed(data, version=99), "version 99.*upgrade"),
        (resealed(data, b'"shape": [32]', b'"shape": [32000000000000]'), "truncated"),
        (resealed(data, b'"ntotal": 20', b'"ntotal": 21'), "damaged"),
        (resealed(data, b'"nbits": 32', b'"nbits": 64'), "damaged"),
        (resealed(data, b'"metric"', b'"metrik"'), "damaged"),
        (data + b"more", "extra bytes"),
        (faiss.serialize_index(faiss.IndexFlat(4)).tobytes(), "plain FAISS"),
        (faiss.serialize_index_binary(faiss.IndexBinaryFlat(8)).tobytes(), "plain FAISS"),
        (pickle.dumps(filled()), "not a signfull_faiss index"),
    ]:
        (tmp_path / "index").write_bytes(other)
        for mmap in (False, True):
            with pytest.raises(ValueError, match=message):
                sf.read_index(tmp_path / "index", mmap)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    sf.write_index(filled(x=X[:5]), tmp_path / "index")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        sf.write_index(filled(), tmp_path / "index")
    assert sf.read_index(tmp_path / "index").ntotal == 5
    assert [path.name for path in tmp_path.iterdir()] == ["index"]


def test_a_mapped_index_reads_the_file_in_place_and_outlives_its_replacement(tmp_path):
    sf.write_index(filled(), tmp_path / "index")
    index = sf.read_index(tmp_path / "index", mmap=True)
    codes = index._handle.state.table.store.codes()
    assert not codes.flags.writeable and index._handle.state.table.store.index.ntotal == 0
    sf.write_index(filled(x=Q), tmp_path / "index")
    assert_same(index.search(Q, 5, candidates=50), filled().search(Q, 5, candidates=50))


@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid(), reason="only root can give a file away"
)
def test_saving_over_another_users_file_keeps_its_owner(tmp_path):
    sf.write_index(filled(), path := tmp_path / "index")
    os.chown(path, 1234, 5678)
    sf.write_index(filled(), path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)

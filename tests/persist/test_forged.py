"""Files whose checksums are right but whose contents disagree. Kernels would trust them."""

import contextlib
import io

import numpy as np
import pytest
from helpers import ROOT, Q, X, gaussian, loaded, saved

import signfull_faiss as sf
from signfull_faiss._persist import container


def snapshot_of(data):
    return container.read(io.BytesIO(data), mmap=False)


def written(snapshot, arrays=(), **settings):
    changed = snapshot._replace(
        settings=snapshot.settings | settings, arrays=snapshot.arrays | dict(arrays)
    )
    container.write(changed, file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(scope="module")
def snapshot():
    options = {"encoder": "learned", "center": "lists", "refine": 4, "spill": True}
    index = sf.SignFullIndex(32, 256, store="IVF200,FastScan", **options)
    index.train(gaussian(1000))
    index.add_with_ids(X, np.arange(200) * 3)
    index.nprobe = 200
    assert "centres/codes" in snapshot_of(saved(index)).arrays
    return snapshot_of(saved(index))


@pytest.mark.slow
def test_every_array_of_another_shape_or_type(snapshot):
    old = snapshot_of((ROOT / "tests/fixtures/v1/learned-IVF4-FastScan-l2.signfull").read_bytes())
    for one in (snapshot, old):
        assert loaded(written(one)).ntotal
        for name, array in one.arrays.items():
            shorter = (array[:-1], array[..., :-1]) if array.size else ()
            for other in (*shorter, array[None], array.astype("f8")):
                with pytest.raises(ValueError, match="damaged"):
                    loaded(written(one, {name: other}))


@pytest.mark.parametrize("name", ["rows/sizes", "rows/numbers", "centres/list"])
@pytest.mark.parametrize("value", [-1, 2**31 - 1])
def test_a_number_out_of_range(snapshot, name, value, tmp_path, monkeypatch):
    array = snapshot.arrays[name].copy()
    array.flat[0] = np.int64(value).astype(array.dtype)
    (tmp_path / "index").write_bytes(written(snapshot, {name: array}))
    with pytest.raises(ValueError, match="damaged"):
        sf.read_index(tmp_path / "index")
    monkeypatch.setattr(container, "_MOST_READ", 0)  # as if it were too large to read on opening
    with pytest.raises(ValueError, match="damaged"):
        sf.read_index(tmp_path / "index", mmap=True).search(Q, 200)


@pytest.mark.parametrize(
    "settings",
    [
        {"d": 64},
        {"nbits": 248},
        {"ntotal": 199},
        {"refine": 8},
        {"refine": 3},
        {"spill": False},
        {"center": True},
        {"store": "IVF100,FastScan"},
        {"store": "FastScan"},
        {"store": "BFlat"},
        {"search": {"nprobe": -1}},
        {"candidates": 0},
    ],
)
def test_settings_that_the_arrays_do_not_fit(snapshot, settings):
    with pytest.raises(ValueError, match="damaged"):
        loaded(written(snapshot, **settings))


@pytest.mark.parametrize(
    "change",
    [{"pace": 0}, {"easy": np.nan}, {"weights": [1.0] * 9}, {"limits": []}, {"margins": None}],
)
def test_a_stopping_rule_that_makes_no_sense(change):
    snapshot = snapshot_of(saved(sf.build_index(gaussian(1000), 0.9)))
    upkeep = snapshot.settings["upkeep"]
    with pytest.raises(ValueError, match="damaged"):
        loaded(written(snapshot, upkeep=upkeep | {"rule": upkeep["rule"] | change}))


@pytest.mark.parametrize("value", [-1, 10**6])
def test_the_queries_of_an_earlier_release_with_a_forged_start(value):
    snapshot = snapshot_of((ROOT / "tests/fixtures/multi/coded-v4.signfull").read_bytes())
    starts = snapshot.arrays["query_starts"].copy()
    starts[5] = value
    with pytest.raises(ValueError, match="damaged"):
        loaded(written(snapshot, {"query_starts": starts}))


def test_random_bytes_for_rows_never_crash(snapshot):
    rng = np.random.default_rng(0)
    noise = {
        name: rng.integers(256, size=snapshot.arrays[name].shape, dtype="u1")
        for name in ("rows/blocks", "rows/records")
    }
    with contextlib.suppress(ValueError):
        assert set(loaded(written(snapshot, noise)).search(Q, 50)[1].ravel()) <= {
            -1,
            *range(0, 600, 3),
        }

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


@pytest.mark.parametrize("stop_ratio", [0, -1, np.nan])
def test_a_slack_that_would_skip_every_list(snapshot, stop_ratio):
    with pytest.raises(ValueError, match="damaged"):
        loaded(written(snapshot, {"centres/stop_ratio": np.float32([stop_ratio])}))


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

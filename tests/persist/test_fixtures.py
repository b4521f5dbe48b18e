"""The promise: a file saved by any release opens, whole, and gives the results that it gave."""

import pickle

import numpy as np
import pytest
from fixtures import write_more
from fixtures.write import widened
from helpers import ROOT, loaded, saved

import signfull_faiss as sf
from signfull_faiss._persist.contents import VERSION

FILES = sorted(path for path in ROOT.glob("tests/fixtures/v*/*") if path.suffix != ".npz")


def test_every_format_version_has_files():
    assert {path.parent.name[:2] for path in FILES} == {f"v{n + 1}" for n in range(VERSION)}


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_saved_file_gives_its_results(path):
    results = np.load(path.with_name("results.npz"))
    index = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else sf.read_index(path)
    index = loaded(saved(index))  # and still does in today's format
    D, I = index.search(widened(results["queries"], index.d), index.ntotal)
    expected_D, expected_I = results[f"{path.stem}.D"], results[f"{path.stem}.I"]
    # By id, since another CPU may round two close scores into the other order.
    order, expected_order = np.argsort(I, axis=1), np.argsort(expected_I, axis=1)
    np.testing.assert_array_equal(np.sort(I), np.sort(expected_I))
    np.testing.assert_allclose(
        np.take_along_axis(D, order, 1),
        np.take_along_axis(expected_D, expected_order, 1),
        atol=max(2e-3, 3e-4 * np.abs(expected_D).max()),
    )
    if f"{path.stem}.codes" in results:
        decoded = index.sa_decode(results[f"{path.stem}.codes"])
        np.testing.assert_allclose(decoded, results[f"{path.stem}.decoded"], atol=1e-4)
    # A row added today gets the code that it got then. Learned signs are a search, and may differ.
    if not path.stem.startswith(("learned", "drifted", "refine", "tuned")):
        index.add_with_ids(widened(results["rows"][:1], index.d), [99])
        np.testing.assert_allclose(index.reconstruct(99), index.reconstruct(I.min()), atol=1e-5)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/texts/*")), ids=lambda p: p.name)
def test_saved_text_ids_are_found_and_take_more(path, tmp_path):
    (copy := tmp_path / "index").write_bytes(path.read_bytes())
    with sf.open_index(copy) as index:
        assert "doc-3" not in index and index.ntotal == 11
        index.add_with_ids([write_more.X[3], -write_more.X[3]], ["doc-3", "new"])
    index = sf.read_index(copy)
    found = index.text_ids(index.assign([*write_more.X, -write_more.X[3]], 1)[:, 0])
    assert found.tolist() == [*(f"doc-{n}" for n in range(12)), "new"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/wrappers/*")), ids=str)
def test_saved_wrappers_open(path):
    index = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else sf.read_index(path)
    assert index.assign(write_more.X, 1)[:, 0].tolist() == list(range(0, 120, 10))


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/far/*")), ids=str)
def test_saved_centroids_keep_their_fine_parts(path):
    index = sf.read_index(path)
    assert "fine_weights" in index._handle.state.codec.centroids.arrays
    np.testing.assert_allclose(index.reconstruct_n(), write_more.FAR, atol=0.03)
    assert index.assign(write_more.FAR, 1)[:, 0].tolist() == list(range(24))

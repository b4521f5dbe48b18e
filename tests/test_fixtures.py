"""The promise: a file saved by any release opens, whole, and gives the results that it gave."""

import numpy as np
import pytest
from fixtures.write import widened
from helpers import ROOT

import signfull_faiss as sf
from signfull_faiss._io.container import VERSION

FILES = sorted(ROOT.glob("tests/fixtures/v*/*.signfull"))


def test_every_format_version_has_files():
    assert {path.parent.name for path in FILES} == {f"v{n + 1}" for n in range(VERSION)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_file_gives_its_results(path):
    results, index = np.load(path.with_name("results.npz")), sf.read_index(path)
    D, I = index.search(widened(results["queries"], index.d), index.ntotal)
    expected_D, expected_I = results[f"{path.stem}.D"], results[f"{path.stem}.I"]
    # By id, since another CPU may round two close scores into the other order.
    order, expected_order = np.argsort(I, axis=1), np.argsort(expected_I, axis=1)
    np.testing.assert_array_equal(np.sort(I), np.sort(expected_I))
    np.testing.assert_allclose(
        np.take_along_axis(D, order, 1),
        np.take_along_axis(expected_D, expected_order, 1),
        atol=2e-3,
    )
    # A row added today gets the code that it got then. Learned signs are a search, and may differ.
    if not path.stem.startswith(("learned", "refine")):
        index.add_with_ids(widened(results["rows"][:1], index.d), [99])
        np.testing.assert_allclose(index.reconstruct(99), index.reconstruct(I.min()), atol=1e-5)

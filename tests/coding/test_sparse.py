"""Sparse input, and the rule that derives Gaussian weights."""

import copy
import statistics

import numpy as np
import paper
import pytest
from helpers import METRICS, assert_same, built, stored
from scipy import sparse

import signfull_faiss as sf
from signfull_faiss._coding import encoders


def weight(seed, row, column):
    """The rule of `normal_rows`, in plain Python."""

    def mix(z):
        z %= 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    golden = 0x9E3779B97F4A7C15
    level = (
        mix(mix(seed + golden) + (row * 2**14 + column // 4) * golden) >> column % 4 * 16 & 65535
    )
    return (statistics.NormalDist().inv_cdf((level + 0.5) / 2**16) * 2**16 // 1 + 0.5) / 2**16


def text(n, d, seed=0):
    rng = np.random.default_rng(seed)
    columns = rng.choice(rng.integers(d, size=300), (n, 20))
    return sparse.csr_array((rng.random(n * 20), columns.ravel(), np.arange(n + 1) * 20), (n, d))


@pytest.mark.parametrize("seed", [0, 2**64 - 1])
def test_weights_follow_the_documented_rule(seed):
    rows = [0, 1, 12_183_625, 2**31 - 2]
    expected = [[weight(seed, row, column) for column in range(64)] for row in rows]
    np.testing.assert_array_equal(encoders.normal_rows(seed, np.array(rows), 64), expected)


def test_golden_weights():
    found = encoders.normal_rows(0, np.array([0, 12_183_625]), 4) * 2**17
    assert found.tolist() == [[125607, 360401, 2761, -75709], [-147461, 38279, -124793, -117441]]


def test_weights_are_standard_and_uncorrelated():
    matrix = np.float64(encoders.normal_rows(1, np.arange(20_000), 64))
    np.testing.assert_allclose(matrix.T @ matrix / 20_000, np.eye(64), atol=0.04)
    assert abs(np.mean(matrix[1:] * matrix[:-1])) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_twelve_million_columns(store, metric, tmp_path):
    x = text(100, 12_183_626)
    index = built(x, "gaussian", store, metric, nbits=256)
    used = np.unique(x.indices)
    narrow, projection = x[:, used].toarray(), np.float64(encoders.normal_rows(0, used, 256).T)
    expected = paper.index_scores(projection, narrow, narrow[:16], metric)
    D, I = index.search(x[:16], 100)
    np.testing.assert_allclose(D, np.take_along_axis(expected, I, 1), atol=3e-3)
    assert_same(copy.deepcopy(index).rerank(x[:16], I, 5), (D[:, :5], I[:, :5]), 1e-5)
    sf.write_index(index, tmp_path / "index")
    assert (tmp_path / "index").stat().st_size < 40_000


@pytest.mark.parametrize("d", [500, 20_000])
def test_sparse_and_dense_give_the_same_codes(d):
    x = text(300, d)
    x.sum_duplicates()
    forms = [x.toarray(), x, x.tocsc(), sparse.coo_matrix(x)]
    codes = [stored(built(form, "gaussian", nbits=256))["codes"] for form in forms]
    assert all(np.array_equal(codes[0], other) for other in codes[1:])


def test_empty_rows_bad_values_and_the_callers_matrix():
    x = text(10, 2**20)
    before = x.indices.copy()
    index = built(sparse.vstack([x, sparse.csr_array((1, 2**20))]), "gaussian", nbits=64)
    assert index.rerank(x[:1], [[10]], 1)[0] == 0
    assert not index.search(sparse.csr_array((1, 2**20)), 3)[0].any()
    np.testing.assert_array_equal(x.indices, before)
    x.data[70] = np.nan
    with pytest.raises(ValueError, match="row 3"):
        index.add(x)

"""The kernels that encode rows and that search floats, against float64."""

import numpy as np
import pytest
from helpers import gaussian
from hypothesis import given
from hypothesis import strategies as st

from signfull_faiss._coding import encoding, learned
from signfull_faiss._kernels import algebra
from signfull_faiss._kernels.nearest import NearestRows, find_nearest, nearest_signs
from signfull_faiss._runtime.arrays import slices

SIZES = st.sampled_from([1, 2, 3, 7, 8, 17, 49, 100])


@given(n=SIZES, d=SIZES, outputs=SIZES)
def test_products_and_lengths(n, d, outputs):
    x, matrix = gaussian(n, d), gaussian(outputs, d, seed=1)
    product, (directions, lengths) = algebra.multiply(x, matrix), algebra.polar(x * 1e30)
    np.testing.assert_allclose(product, x.astype("f8") @ matrix.T, atol=1e-4)
    np.testing.assert_array_equal(algebra.multiply(x[-1:], matrix), product[-1:])
    np.testing.assert_allclose(lengths, np.linalg.norm(x.astype("f8"), axis=1) * 1e30, rtol=1e-6)
    np.testing.assert_allclose(directions * lengths[:, None] / 1e30, x, atol=1e-5)


@given(nq=SIZES, n=SIZES, d=SIZES, k=SIZES, by_distance=st.booleans(), is_filtered=st.booleans())
def test_the_nearest_rows(nq, n, d, k, by_distance, is_filtered):
    """Small integers make every score exact, and many equal."""
    x, rows = np.rint(2 * gaussian(nq, d)), np.rint(2 * gaussian(n, d, seed=1))
    allowed = gaussian(n, 1, seed=2)[:, 0] > 0 if is_filtered else np.ones(n, bool)
    exact = -np.square(x[:, None] - rows).sum(axis=2) if by_distance else x @ rows.T
    order = np.argsort(np.where(allowed, -exact, np.inf), axis=1, kind="stable")
    expected = order[:, : min(k, allowed.sum())]
    nearest, count = NearestRows(x, k, by_distance), expected.shape[1]
    for part in slices(n, n // 3):
        nearest.offer(rows[part], allowed[part] if is_filtered else None)
    scores, found = nearest.finish()
    np.testing.assert_array_equal(found[:, :count], expected)
    np.testing.assert_array_equal(scores[:, :count], np.take_along_axis(exact, expected, axis=1))
    assert (found[:, count:] == -1).all()


@given(n=SIZES, width=SIZES | st.sampled_from([16, 32, 48, 64]), k=SIZES)
def test_the_nearest_signs(n, width, k):
    rng = np.random.default_rng(n)
    codes, allowed = rng.integers(256, size=(n, width), dtype="u1"), rng.random(n) < 0.8
    codes[-1], allowed[-1] = ~codes[0], True  # as far as a row can be
    distances = np.where(allowed, np.bitwise_count(codes ^ ~codes[-1]).sum(axis=1), np.inf)
    rows = np.empty(min(k, allowed.sum()), np.int64)
    nearest_signs(~codes[-1], codes, allowed, rows)
    assert sorted(rows) == sorted(np.argsort(distances, kind="stable")[: len(rows)])


def test_near_distances_far_from_the_origin_in_any_batch():
    x, rows = 1000 + gaussian(7, 50) / 100, 1000 + gaussian(300, 50, seed=1) / 100
    scores, found = find_nearest(x, rows, 5)
    exact = np.square(np.float64(x)[:, None] - rows[found]).sum(axis=2)
    np.testing.assert_allclose(-scores, exact, rtol=1e-5)
    np.testing.assert_array_equal(find_nearest(x[3:4], rows[1:], 300)[0][0, :1], scores[3, :1])


@given(n=SIZES, d=SIZES.filter(lambda d: d > 1))
def test_the_second_list_has_the_least_loss(n, d):
    x, centroids, chosen = gaussian(n, d), gaussian(6, d, seed=1), np.empty(n, np.int64)
    algebra.choose_second_lists(x, centroids, np.tile(np.arange(6), (n, 1)), chosen)
    residuals = np.float64(x)[:, None] - centroids
    along = np.einsum("ncd,nd->nc", residuals, residuals[:, 0]) ** 2
    squares = (residuals**2).sum(axis=2)
    assert (
        chosen.tolist() == (1 + (squares + 1.5 * along / squares[:, :1])[:, 1:].argmin(1)).tolist()
    )


@pytest.mark.parametrize(
    ("bits", "error"), [(2, 0.37), (4, 0.12), (5, 0.065), (6, 0.035), (8, 0.011)]
)
@pytest.mark.parametrize("d", [33, 200])
def test_levels_come_near_the_best_uniform_quantiser(bits, error, d):
    x = algebra.unit(gaussian(200, d))
    records = encoding._encode_levels(x, np.ones(200, "f4"), 0 * x, bits, lambda rows: rows[:, 0])
    rebuilt = encoding._decode_levels(records, 0 * x, bits)
    assert np.sqrt(np.mean(np.sum((rebuilt - x) ** 2, axis=1))) < error
    np.testing.assert_allclose(np.sum(rebuilt * x, axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("nbits", [24, 64])
def test_the_descent_follows_its_float64_form(nbits):
    decoder = gaussian(nbits, 40) / np.float32(nbits * 40) ** 0.5
    x = algebra.unit(gaussian(201, 40, 1))
    tables = learned.sweep_tables(decoder, decoder * nbits)
    soft = np.clip(learned.START * np.float64(x) @ tables.start.T, -1, 1)
    targets = np.float64(learned.from_groups(tables.descent.targets)[:nbits, :40])
    coupling = targets @ decoder.T - np.eye(nbits)
    for sharpness, overshoot in learned.schedule(learned.SWEEPS):
        for part in slices(nbits, 16):
            optimum = x @ targets[part].T - soft @ coupling[part].T
            soft[:, part] = np.clip(sharpness * optimum - overshoot * soft[:, part], -1, 1)
    found = learned.choose_signs(tables, x)
    ours, theirs, start = (
        np.linalg.norm(x - s @ decoder) for s in (found, np.sign(soft), np.sign(x @ decoder.T))
    )
    assert np.mean(found == np.sign(soft)) > 0.97 and ours < 1.005 * theirs < 0.95 * start


def test_a_kernel_refuses_arrays_of_another_type():
    x = gaussian(4, 4)
    for bad in (np.float64(x), x.T, x[0]):
        with pytest.raises(TypeError, match="for a kernel"):
            algebra.multiply_into(bad, x, np.empty_like(x))

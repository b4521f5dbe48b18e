"""The kernels that encode rows, against float64."""

import numpy as np
import pytest
from helpers import gaussian
from hypothesis import given
from hypothesis import strategies as st

from signfull_faiss._coding import encoding, learned
from signfull_faiss._kernels import algebra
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
    targets = np.float64(tables.targets[:nbits])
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

import jax
import jax.numpy as jnp
import numpy as np
import paper
import pytest

from signfull_faiss import estimators

NAMES = estimators.__all__
TAKE_SIGNS = ["rho_1", "rho_g", "rho_gn", "rho_s", "rho_sn", "mle"]


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def spread_of_pairs(k):
    pairs = [paper.draw(rho, (25, k), 1) for rho in (-0.9999, -0.95, 0, 0.5, 0.95, 0.99, 0.9999)]
    return np.concatenate(pairs, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("k", [10, 384])
@pytest.mark.parametrize("name", NAMES)
def test_float32_matches_the_paper(name, k):
    x, y = spread_of_pairs(k)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = getattr(estimators, name)(np.float32(x), np.float32(y))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, getattr(paper, name)(x, y), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_float64_matches_the_paper(name, x64):
    x, y = spread_of_pairs(10)
    found = getattr(estimators, name)(x, y)
    assert found.dtype == np.float64
    np.testing.assert_allclose(
        found, getattr(paper, name)(x, y), atol=1e-6 if "mle" in name else 1e-12
    )
    assert getattr(estimators, name)(np.float32(x), np.float32(y)).dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_jit_vmap_and_broadcasting_agree(name):
    x, y = np.float32(paper.draw(0.7, (4, 32)))
    estimator = getattr(estimators, name)
    nested = jax.jit(jax.vmap(jax.vmap(estimator, (0, None)), (None, 0)))(x, y)
    np.testing.assert_allclose(nested, estimator(x[None], y[:, None]), atol=1e-5)


@pytest.mark.parametrize("name", TAKE_SIGNS)
def test_signs_may_be_raw_or_bool_or_plus_minus_one(name):
    x, y = paper.draw(0.7, (4, 32))
    x[:, 0] = 0
    estimator = getattr(estimators, name)
    for signs in (x >= 0, paper.sign(x).astype(np.int8), paper.sign(x).tolist()):
        np.testing.assert_array_equal(estimator(signs, y), estimator(x, y))


def test_mle_is_exact_when_all_signs_agree_or_all_differ():
    y = paper.draw(0, (10,))[0]
    assert estimators.mle(y, y) == 1
    assert estimators.mle(-y, y) == -1
    assert estimators.mle_full(y, y) == 1


@pytest.mark.parametrize("tiny", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("scale", [0.1, 1, 30])
def test_mle_with_one_barely_mismatched_sign(tiny, scale):
    y = scale * np.append(np.abs(paper.draw(0, (9,))[0]), -tiny)
    assert estimators.mle(np.ones(10), y) == pytest.approx(paper.mle(np.ones(10), y), abs=1e-4)


def test_mle_full_takes_the_likeliest_of_three_roots():
    x, y = 0.3 * np.array(paper.draw(0, (50, 10)))
    a, b = np.mean(x * x + y * y, 1), np.mean(x * y, 1)
    assert np.isreal(np.roots([1, -b[0], a[0] - 1, -b[0]])).all()
    np.testing.assert_allclose(estimators.mle_full(x, y), paper.mle_full(x, y), atol=1e-4)


def test_mle_gradient_matches_finite_differences():
    x, y = paper.draw(0.6, (40,))
    step = 1e-3 * np.eye(40)
    expected = (paper.mle(x, y + step) - paper.mle(x, y - step)) / 2e-3
    found = jax.grad(lambda y: estimators.mle(x, y))(jnp.float32(y))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("name", ["rho_gn", "rho_sn", "mle", "rho_fn"])
def test_a_zero_query_gives_zero(name):
    assert getattr(estimators, name)(np.ones(8), np.zeros(8)) == 0


def test_unequal_lengths_name_both():
    with pytest.raises(ValueError, match="4 and 32"):
        estimators.rho_sn(np.ones(4), np.ones(32))

import numpy as np
import paper
import pytest

from signfull_faiss import estimators
from signfull_faiss.theory import bits_needed, confidence_interval, variance_factor


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.5, 0, 0.9])
@pytest.mark.parametrize("name", estimators.__all__)
def test_simulated_variance(name, rho):
    x, y = np.float32(paper.draw(rho, (4000, 500)))
    simulated = 500 * np.var(np.asarray(getattr(estimators, name)(x, y)))
    assert simulated == pytest.approx(variance_factor(name, rho), rel=0.08)


def ratio(name, rho):
    return variance_factor(name, rho) / variance_factor("rho_1", rho)


def test_lemma_2_at_zero():
    for name in ("mle", "rho_g", "rho_gn"):
        assert ratio(name, 0) == pytest.approx(2 / np.pi)
    assert ratio("rho_s", 0) == pytest.approx(4 / np.pi - 4 / np.pi**2)
    assert ratio("rho_sn", 0) == pytest.approx(4 / np.pi - 6 / np.pi**2)


def test_lemma_2_near_one():
    gap = 1e-10
    for rho in (1 - gap, gap - 1):
        assert variance_factor("rho_1", rho) / gap**1.5 == pytest.approx(2**1.5 * np.pi, rel=1e-4)
        assert ratio("mle", rho) == pytest.approx(0.36, abs=0.005)
    for name in ("rho_s", "rho_sn"):
        assert ratio(name, 1 - gap) == pytest.approx(4 / (3 * np.pi), rel=1e-4)
    assert min(ratio("rho_g", 1 - gap), ratio("rho_gn", 1 - gap)) > 1e12


def test_no_estimator_from_signs_beats_the_mle():
    rho = np.linspace(-1, 1, 201)
    for name in ("rho_1", "rho_g", "rho_gn", "rho_s", "rho_sn"):
        assert np.all(variance_factor(name, rho) >= variance_factor("mle", rho) - 1e-9)


def test_bad_arguments():
    with pytest.raises(ValueError, match="rho_sn"):
        variance_factor("rho_x", 0)
    with pytest.raises(ValueError, match=r"1\.5"):
        variance_factor("rho_sn", [0, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize("nbits", [64, 1024])
@pytest.mark.parametrize("name", estimators.__all__)
def test_intervals_cover(name, nbits):
    for rho in (0, 0.5, 0.9, 0.99):
        x, y = np.float32(paper.draw(rho, (3000, nbits)))
        low, high = confidence_interval(name, getattr(estimators, name)(x, y), nbits)
        assert 0.93 <= np.mean((low <= rho) & (rho <= high)) <= (0.97 if nbits == 1024 else 1), rho


@pytest.mark.parametrize("name", ["rho_1", "rho_g", "rho_gn", "rho_s", "rho_sn", "mle"])
def test_intervals_keep_a_width_at_the_ends(name):
    low, high = confidence_interval(name, [-3, -1, 1, 3], 64)
    assert (low >= -1).all() and (high - low > 0.001).all() and (high <= 1).all()


def test_bits_needed_meets_the_tolerance():
    nbits = bits_needed("rho_sn", 0.8, 0.05, level=0.9)
    errors = paper.rho_sn(*paper.draw(0.8, (8000, nbits))) - 0.8
    assert nbits % 8 == 0 and np.mean(np.abs(errors) <= 0.05) == pytest.approx(0.9, abs=0.015)
    for call in (lambda: bits_needed("mle", 0, 0), lambda: confidence_interval("mle", 0, 64, 95)):
        with pytest.raises(ValueError, match="expected"):
            call()

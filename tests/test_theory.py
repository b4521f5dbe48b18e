import numpy as np
import paper
import pytest

from signfull_faiss import estimators
from signfull_faiss.theory import variance_factor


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

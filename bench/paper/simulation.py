"""The paper's variance ratios, and its simulations on bivariate normals."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from bench.measure import RESULTS, Tables, table
from signfull_faiss import estimators
from signfull_faiss.theory import variance_factor

_NAMES = ("rho_1", "rho_g", "rho_gn", "rho_s", "rho_sn")
_RHOS = (0.99, 0.95, 0.75, 0, -0.95, -0.99)
_KS = np.array([10, 20, 50, 100, 200, 500, 1000])
_PROJECTIONS = 10**7  # in each simulation: a million trials at k = 10, and 10,000 at k = 1,000


def run() -> Tables:
    errors = {
        rho: np.array([np.mean((_simulate(rho, int(k)) - rho) ** 2, axis=1) for k in _KS]).T
        for rho in _RHOS
    }
    _draw_variance_ratios()
    _draw_errors(errors)
    _draw_histograms()
    near_one, at_zero = 1 - 1e-8, 1000 * errors[0][-1, -1]
    claims = [
        ("V_m / V_1 at rho = 0", "0.6366", _ratio("mle", 0)),
        ("V_s / V_1 at rho = 0", "0.8680", _ratio("rho_s", 0)),
        ("V_sn / V_1 at rho = 0", "0.6653", _ratio("rho_sn", 0)),
        ("V_sn / V_1 as rho approaches 1", "4 / (3 pi) = 0.4244", _ratio("rho_sn", near_one)),
        ("V_m / V_1 as rho approaches 1", "0.36", _ratio("mle", near_one)),
        (
            "MSE of rho_1 / rho_sn at rho = 0.99, k = 10",
            "up to 8",
            np.divide(*errors[0.99][::4, 0]),
        ),
        ("V_sn at rho = 0, simulated at k = 1,000", "2.06 as printed; 1.64 by Lemma 2", at_zero),
    ]
    rows = [[claim, theirs, f"{ours:.4g}"] for claim, theirs, ours in claims]
    yield "claims", table(["quantity", "the paper", "measured"], rows)


@partial(jax.jit, static_argnames="k")
def _simulate(rho: float, k: int) -> jax.Array:
    """Estimates (estimators, trials)."""
    x, noise = jax.random.normal(jax.random.key(k), (2, _PROJECTIONS // k, k))
    y = rho * x + jnp.sqrt(1 - rho**2) * noise
    return jnp.stack([getattr(estimators, name)(x, y) for name in _NAMES])


def _ratio(name: str, rho: float | np.ndarray, base: str = "rho_1") -> np.ndarray:
    return variance_factor(name, rho) / variance_factor(base, rho)


def _draw_variance_ratios() -> None:
    figure, rho = Figure((10, 4), layout="constrained"), np.linspace(-0.999, 0.999, 400)
    panels = {
        "rho_1": ((*_NAMES[1:], "mle"), (0, 2)),
        "mle_full": (("rho_1", "rho_f", "rho_fn", "mle"), (0, 10)),
    }
    for axes, (base, (names, limits)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name in names:
            axes.plot(rho, _ratio(name, rho, base), label=name)
        axes.set(xlabel="rho", ylabel=f"variance over that of {base}", ylim=limits)
        axes.legend()
    figure.savefig(RESULTS / "paper-variance.png", dpi=90)


def _draw_errors(errors: dict[float, np.ndarray]) -> None:
    alone, ratios = (Figure((11, 6), layout="constrained") for _ in range(2))
    panels = zip(errors.items(), alone.subplots(2, 3).flat, ratios.subplots(2, 3).flat, strict=True)
    for (rho, mse), first, second in panels:
        for number, name in enumerate(_NAMES):
            first.loglog(_KS, mse[number], f"C{number}", label=name)
            first.loglog(_KS, variance_factor(name, rho) / _KS, f"C{number}--")
            if name.endswith("n"):
                second.semilogx(_KS, mse[0] / mse[number], f"C{number}", label=name)
                second.axhline(1 / _ratio(name, rho), color=f"C{number}", linestyle="--")
        first.set(title=f"rho = {rho}", xlabel="k", ylabel="MSE")
        second.set(title=f"rho = {rho}", xlabel="k", ylabel="MSE of rho_1 over its own")
    for name, figure in {"mse": alone, "mse-ratios": ratios}.items():
        figure.axes[0].legend()
        figure.savefig(RESULTS / f"paper-{name}.png", dpi=80)


def _draw_histograms(rho: float = 0.95) -> None:
    figure = Figure((9, 8), layout="constrained")
    for k, column in zip((100, 1000), figure.subplots(5, 2, sharex="col").T, strict=True):
        for name, values, axes in zip(_NAMES, np.asarray(_simulate(rho, k)), column, strict=True):
            axes.hist(values, 60)
            axes.axvline(rho, color="black")
            axes.set(title=f"{name}, k = {k}", yticks=[])
    figure.savefig(RESULTS / "paper-histograms.png", dpi=80)

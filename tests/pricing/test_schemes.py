"""The paper's schemes against the reference table, quadrature and closed forms."""

import ast
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.dynamics.params import NAMES
from marketron_bayes.pricing.schemes import cross, rbf
from marketron_bayes.pricing.schemes.expiry import SCHEMES, Expiry
from marketron_bayes.pricing.schemes.grid import PAPER, SchemeGrid

REFERENCE = pd.read_csv(Path(__file__).with_name("reference_vols.csv"))
SMALL = (40, 32, 160)  # most tests use this grid, so that they share compiled code
FIRST_FIT = mb.Params(sigma0=0.05823, alpha=2, beta=1.92349, mu=0.01, c=0.62824, k=1.00276)
BP = 1e-4


def reference(case, T):
    rows = REFERENCE[(REFERENCE["case"] == case) & (REFERENCE["T"] == T)]
    first = rows.iloc[0]
    p = mb.Params(**{name: first[name] for name in NAMES if name in first})
    return p, first, rows["log_moneyness"].to_numpy(), rows["iv"].to_numpy()


def order_and_error(scheme, case, T, counts, factor):
    p, first, k, vols = reference(case, T)
    expiry = Expiry(SCHEMES[scheme], p, T, first["r"], first["q"])
    grid, size = expiry.stable(expiry.grid(counts=counts)), float(first["size"])
    given, refined = (np.abs(expiry.vols(g, k, size) - vols).max() for g in (grid, grid.refined(factor)))
    return np.log(given / refined) / np.log(factor), given


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_a_large_position_converges_at_second_order(scheme):
    order, error = order_and_error(scheme, "large_position", 0.25, SMALL, 0.5)
    assert 1.7 < order < 2.4 and error < 50 * BP


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("case", "T"), [("flow", 0.5), ("buyer", 0.2), ("paper_spx_first", 0.04)])
def test_other_cases_converge_at_second_order(scheme, case, T):
    assert 1.7 < order_and_error(scheme, case, T, (50, 34, 300), 2.0)[0] < 2.4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_default_grid_is_within_40_bp_at_the_operating_point(scheme):
    p, _, k, vols = reference("operating", 1.0)
    np.testing.assert_allclose(mb.implied_vols(p, 1.0, k, scheme=scheme), vols, atol=40 * BP)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_parity_holds_for_a_large_position(scheme):
    expiry, k = Expiry(SCHEMES[scheme], reference("flow", 0.2)[0], 0.2, 0.05, 0.01), np.full(2, -0.05)
    call, put = expiry.prices(expiry.grid(counts=SMALL), k, np.array([1.0, -1.0]), 10.0)
    assert call - put == pytest.approx(1 - np.exp(-0.05), abs=2e-5)


def test_expiries_and_strikes_broadcast_to_black_scholes():
    p = mb.Params(sigma0=0.25, alpha=0.0, beta=0.0, mu=2.0, c=0.1, k=1.0, rho=0.0)
    T, k = np.array([[0.5], [0.2]]), [-0.1, 0.0, 0.1]
    vols = mb.implied_vols(p, T, k, 0.05, 0.02, scheme="split", grid=SMALL)
    np.testing.assert_allclose(vols, np.full((2, 3), 0.25), atol=20 * BP)
    skewed = p.replace(alpha=1.0, beta=1.0)
    grid, row = (mb.implied_vols(skewed, at, k, scheme="explicit", grid=SMALL) for at in (T, 0.2))
    np.testing.assert_array_equal(grid[1], row)


@pytest.mark.parametrize(("ratio", "rho"), [(1.0, 0.0), (1.0, -0.5), (0.07, -0.95), (12.0, 0.99)])
def test_the_cross_stencil_is_exact_on_quadratics_with_no_negative_weight(ratio, rho):
    D, n = np.array([[ratio**2, rho * ratio], [rho * ratio, 1.0]]), 41
    middle = cross.generator(np.tile(D, (n, 1, 1)), n)[[n * n // 2]].toarray().ravel()
    offsets = np.indices((n, n)).reshape(2, -1) - n // 2
    assert np.all(np.delete(middle, n * n // 2) >= 0)
    np.testing.assert_allclose([middle.sum(), *(offsets @ middle)], 0, atol=1e-10)
    np.testing.assert_allclose(offsets * middle @ offsets.T, D, atol=1e-10)


def test_only_the_split_scheme_keeps_a_narrow_claim_positive():
    def least(scheme):
        expiry = Expiry(SCHEMES[scheme], reference("steep", 0.04)[0], 0.04)
        grid = expiry.stable(expiry.grid(counts=SMALL))
        payoffs = np.zeros((2, *(n - 2 for n in grid.nodes)))
        payoffs[1, 20] = 1.0
        return np.diff(expiry.scheme.solve(expiry.terms(grid), payoffs), axis=0).min()

    assert least("split") > -1e-12 and least("explicit") < -1e-4


@pytest.mark.slow
def test_the_split_scheme_is_right_where_the_explicit_one_blows_up():
    p, k = FIRST_FIT.replace(sigma0=0.121, c=2.0), np.zeros(1)
    explicit, split = (Expiry(SCHEMES[name], p, 0.5) for name in ("explicit", "split"))
    assert np.isnan(explicit.vols(PAPER, k, 1.0))
    short_steps = explicit.vols(SchemeGrid(PAPER.box, PAPER.nodes, 8000), k, 1.0)
    np.testing.assert_allclose(split.vols(PAPER, k, 1.0), short_steps, atol=50 * BP)


def test_rbf_elements_match_quadrature():
    gap, covariance, shape = np.array([0.3, -0.5]), np.array([[0.2, -0.15], [-0.15, 0.4]]), 1.7
    u = np.stack(np.meshgrid(*[np.linspace(-5, 5, 101)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(-((u - gap) @ np.linalg.inv(covariance) * (u - gap)).sum(axis=1) / 2)
    weighted = density / density.sum() * np.exp(-shape * (u**2).sum(axis=1))
    master, linear = rbf.elements(gap[None], covariance, shape)
    np.testing.assert_allclose([*master, *linear[0]], [weighted.sum(), *(weighted @ u)], rtol=1e-9)


@pytest.mark.parametrize(
    ("counts", "cause"), [((40, 32, 40), "40 steps are too few"), ((20, 16, 40), "does not resolve")]
)
def test_a_poor_grid_gives_nan_and_a_remedy_that_works(counts, cause):
    p, _, k, vols = reference("operating", 1.0)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert np.isnan(mb.implied_vols(p, 1.0, k[1], scheme="explicit", grid=counts))
    remedy = ast.literal_eval(re.search(r"Try grid=(\(.*?\))", str(caught[0].message))[1])
    assert mb.implied_vols(p, 1.0, k[1], scheme="explicit", grid=remedy) == pytest.approx(
        vols[1], abs=40 * BP
    )


def test_a_strike_outside_the_box_is_nan():
    with pytest.warns(UserWarning, match="1 of 2 vols are NaN. A strike lies at or beyond the edge"):
        vols = mb.implied_vols(
            reference("operating", 1.0)[0], 1.0, [0.0, 1.2], scheme="explicit", box=PAPER.box
        )
    assert np.isnan(vols).tolist() == [False, True]


def test_a_box_that_the_process_leaves_draws_a_warning():
    p, _, _, vols = reference("flow", 0.5)
    with pytest.warns(UserWarning, match="depend on box"):
        boxed = mb.implied_vols(p, 0.5, 0.0, scheme="explicit", box=((-1, 1), (-1, 1)))
    assert abs(boxed - vols[2]) > 50 * BP


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"scheme": "implicit"}, "one of 'explicit', 'split', 'rbf'"),
        ({}, {"box": PAPER.box}, "scheme must be one of"),
        ({}, {"scheme": "rbf", "box": (1, 1.5)}, "box must be"),
        ({}, {"scheme": "rbf", "box": ((-1, 1), (0, 3))}, "measured from today's state"),
        ({}, {"scheme": "rbf", "grid": (70, 50)}, "three whole numbers"),
        ({}, {"scheme": "rbf", "grid": (70, 5, 500)}, "at least"),
        ({}, {"scheme": "split", "grid": SMALL, "box": ((-1e-9, 1e-9), (-1, 1))}, "lopsided"),
        ({"rho": -1.0}, {"scheme": "split", "grid": SMALL}, "Use scheme='explicit'"),
        ({"mu": np.array([1.0, 2.0])}, {"scheme": "split"}, "one number for each parameter"),
    ],
)
def test_bad_arguments_are_named(truth, changes, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.implied_vols(truth.replace(**changes), 0.25, 0.0, **options)


def test_a_scheme_refuses_to_be_traced(truth):
    with pytest.raises(mb.InputError, match="jit, grad or vmap"):
        jax.grad(lambda p: mb.implied_vols(p, 0.25, 0.0, scheme="explicit"))(truth)

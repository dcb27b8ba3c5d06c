import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.analysis.identifiability import geodesic, profiles, spectrum
from marketron_bayes.analysis.identifiability.chart import Chart, residuals

DESIGN = np.random.default_rng(0).standard_normal((8, 3)) * [5.0, 1.0, 0.3]
CENTRE = np.array([1.0, -2.0, 0.5])
WIDTHS = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


def linear(theta):
    return DESIGN @ (theta - CENTRE)


def test_a_linear_model_has_its_exact_spectrum():
    eigenvalues, _, widths = spectrum.decompose(spectrum.jacobian(linear, CENTRE))
    np.testing.assert_allclose(eigenvalues, np.linalg.eigvalsh(DESIGN.T @ DESIGN)[::-1], rtol=1e-9)
    np.testing.assert_allclose(widths, WIDTHS, rtol=1e-9)


@pytest.mark.parametrize("index", range(3))
def test_a_linear_model_has_parabolic_profiles(index):
    curve = profiles.profile(linear, CENTRE, index, CENTRE - 20, CENTRE + 20)
    np.testing.assert_allclose(
        curve["rise"], (curve["grid"] - CENTRE[index]) ** 2 / (2 * WIDTHS[index] ** 2), atol=1e-5
    )
    expected = scipy.stats.norm(CENTRE[index], WIDTHS[index]).interval(0.9)
    np.testing.assert_allclose([curve["lower"], curve["upper"]], expected, atol=1e-4)


def test_a_profile_that_meets_a_bound_first_is_open():
    curve = profiles.profile(linear, CENTRE, 2, CENTRE - [20, 20, 0.1], CENTRE + 20)
    assert curve["lower"] is None and curve["upper"] is not None


def test_a_linear_model_has_a_straight_geodesic_and_no_boundary():
    result = geodesic.mbam(linear, CENTRE)
    sloppiest = np.linalg.svd(DESIGN)[2][-1]
    assert result["ending"] == "no boundary" and abs(result["direction"] @ sloppiest) == pytest.approx(1)
    np.testing.assert_allclose(
        result["path"], CENTRE + np.outer(result["arc"], result["direction"]), atol=1e-9
    )


def test_two_exponentials_reach_their_known_limit_along_a_true_geodesic():
    t = np.array([1 / 3, 1.0, 3.0])

    def decay(log_rates):
        return jnp.exp(-jnp.outer(t, jnp.exp(log_rates))).sum(axis=1)

    result = geodesic.mbam(decay, np.log([0.2, 5.0]))
    # The fast rate goes to infinity, which leaves one exponential.
    assert result["ending"] == "boundary" and result["step_check"] < 0.05
    np.testing.assert_allclose(result["direction"], [0, 1], atol=1e-2)
    np.testing.assert_allclose(
        decay(result["path"][-1]), np.exp(-t * np.exp(result["path"][-1, 0])), atol=1e-3
    )
    # Among nearby curves with the same ends, none is shorter in the data.
    bump = np.sin(np.pi * result["distance"] / result["distance"][-1])[:, None] * [0.02, 0.0]
    lengths = [
        np.linalg.norm(np.diff([decay(p) for p in result["path"] + s * bump], axis=0), axis=1).sum()
        for s in (0, 1, -1)
    ]
    assert lengths[0] < min(lengths[1:]) and lengths[0] == pytest.approx(result["distance"][-1], rel=1e-2)


def test_an_exact_symmetry_of_the_model_is_a_null_vector(truth, small_surface):
    # With c_x = 0 only y - ybar matters, so y_0 and ybar can move together.
    pricer, names = mb.surface_pricer(small_surface), ("sigma0", "mu", "ybar", "y_0")
    values = vars(truth.replace(c_x=0.0, c_y=0.5, y_0=1.55))
    values = {name: value for name, value in values.items() if value is not None}
    chart = Chart.at(values, names, {"c_x", "c_y", "y_0", "k"})
    function = residuals(chart, pricer.lattice, pricer.to_quotes, 0.0)
    own, other = (spectrum.jacobian(function, chart.origin, step) for step in (1e-4, 2e-4))
    result = spectrum.spectrum(own, other, chart.labels)
    assert list(result["resolved"]) == [True, True, True, False]
    np.testing.assert_allclose(np.abs(result["eigenvectors"][-1]), [0, 0, 0.5**0.5, 0.5**0.5], atol=1e-6)

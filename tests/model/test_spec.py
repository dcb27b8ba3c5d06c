import tomllib

import numpy as np
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.analysis.origins import origins
from marketron_bayes.dynamics.params import among
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import parse_setting

FAMILIES = [
    ({"prior": "uniform", "lower": -1, "upper": 3}, scipy.stats.uniform(-1, 4)),
    ({"prior": "loguniform", "lower": 0.1, "upper": 30}, scipy.stats.loguniform(0.1, 30)),
    ({"prior": "normal", "mean": 1, "sd": 2}, scipy.stats.norm(1, 2)),
    ({"prior": "normal", "mean": 1, "sd": 2, "lower": 0, "upper": 7}, scipy.stats.truncnorm(-0.5, 3, 1, 2)),
    ({"prior": "lognormal", "median": 3, "sigma": 0.7}, scipy.stats.lognorm(0.7, scale=3)),
    ({"prior": "halfnormal", "sd": 0.6}, scipy.stats.halfnorm(scale=0.6)),
]


def uniform(lower, upper):
    return {"prior": "uniform", "lower": lower, "upper": upper}


@pytest.mark.parametrize(("fields", "peer"), FAMILIES)
def test_coordinates_map_to_the_prior(fields, peer):
    shape, z = mb.Prior(**fields).shape, np.linspace(-4.5, 4.5, 19)
    values = shape.value(z)
    np.testing.assert_allclose(values, peer.ppf(scipy.stats.norm.cdf(z)), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(shape.unconstrained(values), z, atol=1e-7)
    np.testing.assert_allclose(shape.log_density(values), peer.logpdf(values), atol=1e-9)


def test_shipped_specs_give_only_admissible_draws_and_survive_storage(root):
    paths = sorted((root / "models").glob("*.toml"))
    assert len(paths) >= 5
    for path in paths:
        for mode in ("fixed", "cut", "joint"):
            spec = mb.load_spec(path).with_physical(mode=mode)
            assert mb.load_spec(tomllib.loads(spec.to_toml())) == spec
            space = build_space(spec)
            values = space.values(2 * np.random.default_rng(0).standard_normal((2000, len(space.names))))
            mb.Params(**among(values))


def test_the_default_file_is_the_default_and_covers_what_chains_prefer(root):
    assert mb.load_spec(root / "models" / "default.toml") == mb.Spec()
    space = build_space(mb.Spec())
    values = space.values(np.random.default_rng(0).standard_normal((20_000, len(space.names))))
    for name, needed in {"alpha": (8, 13), "beta": (19, 43), "mu": (5, 14), "c": (0.02, 0.9)}.items():
        lower, upper = np.quantile(values[name], [0.01, 0.99])
        assert lower < needed[0] and needed[1] < upper, name


def test_each_file_of_models_is_a_named_spec_that_a_command_lists_and_prints(
    root, command, tmp_path, monkeypatch
):
    listed = [line.split()[0] for line in command("models")[1].splitlines()]
    assert listed == sorted(path.stem for path in (root / "models").glob("*.toml")) and "index" in listed
    monkeypatch.chdir(tmp_path)
    for name in listed:
        (tmp_path / name).mkdir()  # as the output of a run may be named
        (tmp_path / "copy.toml").write_text(command("models", name)[1])
        assert (
            mb.load_spec(name) == mb.load_spec("copy.toml") == mb.load_spec(root / "models" / f"{name}.toml")
        )
    with pytest.raises(mb.InputError, match="or name one of default, freed, index"):
        mb.load_spec("models/freed.toml")
    assert command("models", "heston")[0] == 2


def test_the_index_spec_frees_the_papers_parameters_and_adds_one_of_ours():
    assert set(origins(build_space(mb.Spec())).values()) == {"paper"}
    found = origins(build_space(mb.load_spec("index")))
    assert [name for name in found if found[name] != "paper"] == ["rho", "c_x", "c_y", "y_0", "power"]
    assert (found["c_y"], found["power"]) == ("freed", "ours")


def test_stand_ins_mean_what_they_say():
    space = build_space(mb.load_spec("index"))
    v = space.prior_sample(100)
    p = mb.Params(**among(v))
    np.testing.assert_allclose(p.power * np.sqrt(p.beta / (2 * p.mu)), v["swing"])
    np.testing.assert_allclose(
        [p.c_y / p.mu, (p.y_0 - p.ybar) * np.sqrt(2 * p.mu)], [v["feedback"], v["displacement"]]
    )
    assert {"sigma0", "alpha", "beta", "c_y", "y_0", "power"} < set(
        space.reported()
    ) and "c" not in space.reported()


@pytest.mark.parametrize(
    "fit",  # sigma0, alpha, beta, power, mu, rho, y_0 - ybar and c_y, of a calm day, a crash and a long window
    [
        (0.057, 15.8, 101, 1.8, 68, -0.79, -0.05, -48),
        (0.12, 4.45, 5.35, 2.46, 4.9, -0.82, 0.47, -0.5),
        (0.12, 1.34, 1.72, 2.55, 3.8, -0.88, -0.09, -1.9),
    ],
)
def test_the_index_priors_cover_least_squares_fits(fit):
    sigma0, alpha, beta, power, mu, rho, z, c_y = fit
    values = {"sigma0": sigma0, "tilt": alpha / (2 * beta**0.5)}
    values |= {
        "swing": power * (beta / (2 * mu)) ** 0.5,
        "feedback": c_y / mu,
        "displacement": z * (2 * mu) ** 0.5,
    }
    values |= {"power": power, "mu": mu, "rho": rho}
    space = build_space(mb.load_spec("index"))
    assert max(abs(space.marginal(name, {}).unconstrained(value)) for name, value in values.items()) < 2.58


def test_k_can_be_tied_to_mu_and_couplings_set_apart():
    space = build_space(mb.load_spec({"equilibrium": True, "parameters": {"c_y": 4.0, "y_0": 1.2}}))
    values = space.values(np.ones(len(space.names)))
    assert "k" not in space.names and values["k"] == values["mu"]
    assert (values["c_x"], values["c_y"], values["y_0"]) == (values["c"], 4.0, 1.2)


def test_physical_priors_follow_the_fixed_values_and_only_cut_ones_lead():
    spec = mb.load_spec(
        {"parameters": {"rho": -0.7, "fbar": uniform(0, 1)}, "physical": {"mode": "cut", "g": 0.5}}
    )
    space = build_space(spec)
    assert space.names[: space.cut] == ("ybar", "sigma_z", "rho")
    assert space.values(np.zeros(len(space.names)))["rho"] == pytest.approx(-0.7, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"parameters": {"sigma": 0.1}}, "sigma is no parameter"),
        ({"sigma0": 0.1}, r"belong under \[parameters\]"),
        ({"parameters": {"mu": "fast"}}, "parameters.mu: expected a number"),
        ({"parameters": {"mu": {"prior": "normal", "mean": 1}}}, "takes mean and sd"),
        ({"parameters": {"mu": {"prior": "weibull"}}}, "lognormal"),
        ({"parameters": {"mu": {"prior": "gamma", "shape": 2, "rate": 1}}}, "takes concentration and rate"),
        (
            {"parameters": {"tilt": {"prior": "beta", "a": 2, "b": 2, "lower": 0, "upper": 1}}},
            "-0.97 and 0.97",
        ),
        ({"parameters": {"mu": uniform(3, 1)}}, "lower must be below upper"),
        ({"parameters": {"mu": uniform(-3, -1)}}, "no mass between 0"),
        ({"parameters": {"alpha": 1.0, "tilt": 0.5}}, "not both"),
        ({"parameters": {"c_y": 1.0, "feedback": 0.5}}, "not both"),
        ({"parameters": {"alpha": 1.0, "swing": 0.5}}, "give tilt"),
        ({"parameters": {"mu": 0.0, "displacement": 0.5}}, "positive mu"),
        ({"parameters": {"alpha": 5.0, "beta": 1.0}}, r"alpha\^2 < 4 beta"),
        ({"parameters": {"rho": -1.5}}, "between -1 and 1"),
        (
            {"parameters": dict.fromkeys(("sigma0", "tilt", "beta", "mu", "c", "k"), 0.5)},
            "fixes every parameter",
        ),
        ({"errors": {"model": "cauchy"}}, "student_t"),
        ({"version": 2}, "Upgrade"),
    ],
)
def test_a_bad_spec_is_explained(content, message):
    with pytest.raises(mb.InputError, match=message):
        build_space(mb.load_spec(content))


def test_spec_files_as_windows_saves_them(tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "spec.toml").write_bytes("[parameters]\r\nrho = -0.7\r\n".encode(encoding))
        assert mb.load_spec(tmp_path / "spec.toml").parameters["rho"] == -0.7
    (tmp_path / "spec.toml").write_text("rho: -0.7")
    with pytest.raises(mb.InputError, match="not valid TOML"):
        mb.load_spec(tmp_path / "spec.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size = " + "[" * 5000, "nested far deeper"),
        ("size = " + "{a = " * 5000, "nested far deeper"),
        ("a." * 40_000 + "a = 1", "nested far deeper"),
        ("# a long comment\n" * 10_000, "so it is no spec"),
        ("", "is empty"),
        ("\n# rho = -0.7\n", "is empty"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_spec_is_refused(tmp_path, text, message):
    (tmp_path / "spec.toml").write_text(text)
    with pytest.raises(mb.InputError, match=message):
        mb.load_spec(tmp_path / "spec.toml")


def test_a_flag_takes_a_value_or_a_prior():
    assert parse_setting("0.2", "--physical-c") == 0.2
    assert parse_setting('prior="halfnormal", sd=0.1', "--physical-c") == mb.Prior(prior="halfnormal", sd=0.1)
    with pytest.raises(mb.InputError, match="--physical-c takes a number"):
        parse_setting("wide", "--physical-c")

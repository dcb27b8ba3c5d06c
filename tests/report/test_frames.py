import json
import pickle

import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.jobs.run import load_any_run
from marketron_bayes.runs.result_tables import Curves, Rows, frames_of
from marketron_bayes.runs.results import Result, as_result


def numbers(value):
    if isinstance(value, dict | list):
        return {n for each in (value.values() if isinstance(value, dict) else value) for n in numbers(each)}
    return {value} if isinstance(value, float) else set()


@pytest.mark.parametrize("name", ["checks", "identify", "wedge", "equilibrium"])
def test_frames_hold_every_number_of_a_result_and_one_value_a_cell(run, name):
    result = run.analyses[name]
    cells = [cell for frame in result.frames().values() for cell in frame.to_numpy(object).ravel()]
    assert not any(isinstance(cell, list | dict) for cell in cells)
    assert numbers(result) <= set(cells)
    assert json.loads(json.dumps(result)) == result == pickle.loads(pickle.dumps(result))


def test_a_row_is_one_observation(run):
    wedge, identify, test = (run.analyses[name] for name in ("wedge", "identify", "equilibrium"))
    assert wedge.to_frame().set_index("t")["physical_upper"].to_dict() == dict(
        zip(wedge["t"], wedge["physical"]["upper"], strict=True)
    )
    assert list(wedge.to_frame("y_component_by_mode").columns[:2]) == ["mode", "t"]
    assert identify.to_frame().set_index("name").loc["mu"].to_dict() == identify["parameters"]["mu"]
    assert test.to_frame()["log_ratio_median"].item() == test["log_ratio"]["median"]
    # Lists of one length may still run along different axes.
    assert "x" not in test.to_frame("langevin") and "lag" not in test.to_frame("langevin.potential")
    assert "widths" not in identify.to_frame("gauss_newton.q_block")
    histogram = test.to_frame("histogram")
    assert (histogram["right"] - histogram["left"]) @ histogram["prior"] == pytest.approx(1, abs=0.01)
    with pytest.raises(mb.InputError, match=r"no table 'smiles'\. It has: curves"):
        wedge.to_frame("smiles")


def test_an_unrelated_list_of_the_right_length_joins_no_table(run):
    wedge = run.analyses["wedge"]
    before = wedge.to_frame()
    wedge["unrelated"] = [1.0] * len(wedge["t"])
    pd.testing.assert_frame_equal(wedge.to_frame(), before)
    assert list(wedge.to_frame("unrelated").columns) == ["unrelated"]


def test_only_a_declaration_puts_lists_into_one_table():
    result = Result(
        conclusion=["<b>"],
        futures=[{"T": 0.1, "level": {"median": 15.0}}, {"T": 0.2, "level": {"median": 16.0}}],
        smiles=[{"T": 0.1, "strike": [10, 20], "median": [0.8, 0.9]}],
        x=[1.0, 2.0],
        y=[3.0, 4.0],
        nothing=None,
    )
    frames = result.frames()
    assert list(frames) == ["futures", "smiles", "smiles.strike", "smiles.median", "x", "y", "scalars"]
    assert frames["futures"].to_dict("list") == {"T": [0.1, 0.2], "level_median": [15.0, 16.0]}
    assert "&lt;b&gt;" in result._repr_html_() and "futures, smiles" in result._repr_html_()
    frames = frames_of(result, [Curves("", ("x", "y")), Rows("smiles", curves=("strike", "median"))])
    assert frames["curves"].to_dict("list") == {"x": [1.0, 2.0], "y": [3.0, 4.0]}
    assert frames["smiles"].to_dict("list") == {"T": [0.1, 0.1], "strike": [10, 20], "median": [0.8, 0.9]}


def test_the_main_table_of_equilibrium_is_its_single_values_whatever_else_it_holds(run):
    test = run.analyses["equilibrium"]
    test["misfit"] = [[0.1, 0.2], [0.3, 0.4]]
    assert test.to_frame()["verdict"].item() == test["verdict"]


@pytest.mark.parametrize("folder", ["v1/run", "v2/joint", "v3/long_history"])
def test_stored_analyses_get_their_types_on_loading(root, folder, assert_as_declared):
    analyses = load_any_run(root / "tests/stored" / folder).analyses
    assert analyses
    for name, result in analyses.items():
        assert type(result).analysis == name
        assert type(as_result(json.loads(json.dumps(result)))) is type(result)
        assert_as_declared(result)


@pytest.mark.parametrize(
    "fault",
    [{"verdict": "maybe"}, {"log_ratio": {"median": 1.0}}, {"tolerance": [1.0]}, {"verdikt": "driven"}],
)
def test_a_result_that_departs_from_its_declaration_is_noticed(run, fault, assert_as_declared):
    run.analyses["equilibrium"].update(fault)
    with pytest.raises(AssertionError, match=next(iter(fault))):
        assert_as_declared(run.analyses["equilibrium"])


def test_a_result_has_its_own_figures_whatever_keys_it_holds(run):
    wedge = run.analyses["wedge"]
    assert len(mb.plot(json.loads(json.dumps(wedge)), "wedge").axes) > 1
    wedge["log_ratio"] = run.analyses["equilibrium"]["log_ratio"]
    with pytest.raises(mb.InputError, match=r"no figure 'rate_ratio' here\. There are: wedge"):
        mb.plot(wedge, "rate_ratio")


def test_a_path_that_holds_tables_gives_its_first(run):
    result = run.analyses["identify"]
    first = next(name for name in result.frames() if name.startswith("gauss_newton."))
    assert result.to_frame("gauss_newton").equals(result.frames()[first])
    with pytest.raises(mb.InputError, match="no table 'gauss'"):
        result.to_frame("gauss")

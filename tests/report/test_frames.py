import json
import pickle

import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.runs.results import Result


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


def test_keys_that_no_release_has_seen_become_tables():
    result = Result(
        conclusion=["<b>"],
        futures=[{"T": 0.1, "level": {"median": 15.0}}, {"T": 0.2, "level": {"median": 16.0}}],
        smiles=[{"T": 0.1, "strike": [10, 20], "median": [0.8, 0.9]}],
        odd=[1.0, 2.0, 3.0],
        even=[1.0, 2.0],
        nothing=None,
    )
    frames = result.frames()
    pd.testing.assert_frame_equal(
        frames["futures"], pd.DataFrame({"T": [0.1, 0.2], "level_median": [15.0, 16.0]})
    )
    assert frames["smiles"].to_dict("list") == {"T": [0.1, 0.1], "strike": [10, 20], "median": [0.8, 0.9]}
    assert (len(frames["curves"]), len(frames["odd"])) == (2, 3)
    assert "&lt;b&gt;" in result._repr_html_() and "futures, smiles" in result._repr_html_()

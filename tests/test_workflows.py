"""The workflows of inference/ use the public API alone, and run at a small size."""

import ast
import runpy

import numpy as np
import pytest
import tomli_w

import marketron_bayes as mb

PACKAGE = "marketron_bayes"


def private_uses(source):
    """The package's submodules, names outside its API, and private attributes that a script uses."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [
                alias.name for alias in node.names if alias.name.startswith(PACKAGE) and alias.asname != "mb"
            ]
            found += [alias.name for alias in node.names if alias.name.startswith(f"{PACKAGE}.")]
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith(PACKAGE):
            found += [
                alias.name for alias in node.names if node.module != PACKAGE or alias.name not in mb.__all__
            ]
        elif isinstance(node, ast.Attribute):
            is_outside_api = getattr(node.value, "id", "") == "mb" and node.attr not in mb.__all__
            found += [node.attr] * (is_outside_api or node.attr.startswith("_"))
    return found


def test_workflows_and_examples_use_the_public_api_alone(root):
    scripts = [*root.glob("inference/*.py"), *root.glob("examples/*.py")]
    assert {script.name: private_uses(script.read_text()) for script in scripts} == {
        each.name: [] for each in scripts
    }
    listed = (root / "inference" / "README.md").read_text()
    assert [script.name for script in root.glob("inference/*.py") if script.name not in listed] == []
    for private in (
        "from marketron_bayes.model import space",
        "import marketron_bayes.runs",
        "mb.runs",
        "run._tree",
    ):
        assert private_uses(private), private


@pytest.fixture
def workflow(root, tmp_path):
    """Runs a workflow. A dict among the arguments stands for a spec: the simulated truth, with those changes."""

    def run(name, *arguments):
        script = runpy.run_path(str(root / "inference" / f"{name}.py"))
        index, words = mb.load_spec("index").as_dict(), []
        for number, argument in enumerate(arguments):
            if isinstance(argument, dict):
                changes = {
                    key: index["parameters"][key] if value == "free" else value
                    for key, value in argument.items()
                }
                path = tmp_path / f"spec{number}.toml"
                path.write_text(
                    tomli_w.dumps(index | {"parameters": index["parameters"] | script["TRUTH"] | changes})
                )
                argument = path
            words.append(str(argument))
        return script, script["main"](words)

    return run


@pytest.mark.slow
def test_the_hierarchical_model_finds_the_shared_dynamics_and_each_days_state(workflow, capsys):
    free = dict.fromkeys(("sigma0", "mu", "displacement"), "free")
    script, (table, runs) = workflow("hierarchical", "--model", free, "--draws", 300)
    truths = {name: script["TRUTH"][name] for name in ("sigma0", "mu")}
    truths |= {f"{day}/displacement": state for day, state in zip(runs, script["TRUE_STATES"], strict=True)}
    found = table.loc[list(truths)]
    widths = found["upper"] - found["lower"]
    assert np.all(abs(found["median"] - list(truths.values())) < widths) and widths.iloc[2:].max() < 0.1
    assert "Passed the check against the PDE: True" in capsys.readouterr().out


@pytest.mark.slow
def test_the_true_spec_wins_in_and_out_of_sample(workflow):
    true = {"sigma0": "free", "displacement": "free"}
    _, table = workflow("compare_specs", "--draws", 40, "--models", true, true | {"feedback": 0.0})
    assert table["log_evidence"].idxmax() == table["later_rmse_vol_points"].idxmin() == "spec3"
    assert table.loc["spec3", "later_rmse_vol_points"] < 0.4


@pytest.mark.slow
def test_the_three_answers_are_written_with_their_figures(workflow, tmp_path):
    free = dict.fromkeys(("sigma0", "mu", "k"), "free")
    workflow("three_answers", "--model", free, "--draws", 40, "--out", tmp_path / "paper")
    answers = (tmp_path / "paper" / "answers.md").read_text()
    assert "FAILED its diagnostics" in answers  # so few draws must not pass
    assert (
        "The data determine sigma0 and mu" in answers and "Undetermined" in answers.split("equilibrium?")[1]
    )
    written = {path.name for path in (tmp_path / "paper").iterdir()}
    assert {
        f"{name}.{kind}" for name in ("identify", "wedge", "equilibrium") for kind in ("csv", "pdf")
    } < written

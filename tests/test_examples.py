import re
import runpy
import sys

import pytest

import marketron_bayes as mb


@pytest.fixture
def example(root, capsys, monkeypatch):
    def output(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(root / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return output


@pytest.mark.slow
def test_quickstart(example):
    printed = example("quickstart.py")
    assert re.search(r"sigma0 .* identified", printed) and "Undetermined" in printed


@pytest.mark.slow
def test_own_sampler(example, run_folder):
    printed = example("own_sampler.py", run_folder)
    assert float(printed.split()[-1]) == pytest.approx(8, abs=1) and "priors of its own for mu" in printed


@pytest.mark.slow
def test_closes_to_wedge(example, shared):
    data = shared / "data"
    printed = example(
        "closes_to_wedge.py",
        data / "history/spx_close_2000_2024.csv",
        data / "cboe_datashop/spxw_2019-06-26_volkit.csv",
    )
    assert 0 < float(re.search(r"premium at 30 days is (\S+)", printed)[1]) < 6
    assert "R-hat" not in printed


@pytest.mark.slow
def test_the_demo_fetches_the_real_chain_and_closes(example, shared, tmp_path):
    example("fetch_demo_chain.py", tmp_path / "chain.csv", tmp_path / "closes.csv")
    assert mb.load_closes(tmp_path / "closes.csv").index[[0, -1]].year.tolist() == [1990, 2022]
    assert (tmp_path / "chain.csv").read_bytes() == (
        shared / "data/cboe_datashop/spxw_2019-06-26_volkit.csv"
    ).read_bytes()

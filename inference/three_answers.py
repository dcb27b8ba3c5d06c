"""The three answers for a paper: what the quotes determine, whether there is a wedge, and whether k equals mu.

    python inference/three_answers.py --out paper                                             # on a simulated chain
    python inference/three_answers.py demo/spxw_2019-06-26.csv --closes demo/closes.csv --out paper

It writes the answers with their warnings to `answers.md`, and a figure and a table for each. The run is kept in the
folder too, so that a second call only draws them again. Without closes, the wedge rests on an assumed physical side,
and options alone seldom decide on k = mu. The answers say so.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import matplotlib

import marketron_bayes as mb

# By analysis: the question that it answers, and its figure.
QUESTIONS = {
    "identify": ("What do the data determine?", "contraction"),
    "wedge": ("Is there a wedge between the two prices of risk?", "wedge"),
    "equilibrium": ("Is the market in equilibrium?", "rate_ratio"),
}
JOURNAL_STYLE = {"font.family": "serif", "savefig.bbox": "tight"}
TRUTH = {"sigma0": 0.1, "tilt": 0.8, "swing": 1.1, "mu": 12.0, "k": 15.0, "rho": -0.65, "power": 1.3}
TRUTH |= {"feedback": -0.5, "c_x": 0.0, "displacement": 0.3}


def section(title: str, conclusion: Sequence[str], warnings: Sequence[str]) -> str:
    return "\n\n".join([f"## {title}", *conclusion, *(f"> Warning: {warning}" for warning in warnings)])


def main(arguments: Sequence[str] | None = None) -> mb.Run:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("chain", nargs="?", help="an option chain")
    parser.add_argument("--closes", help="the index's daily closes; ten years or more let them test k = mu")
    parser.add_argument("--model", default="index", help="a spec, by name or file")
    parser.add_argument("--draws", type=int, help="for each chain; by default, enough to converge")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    options = parser.parse_args(arguments)

    if options.chain:
        surface = mb.load_surface(options.chain)
    else:
        surface = mb.simulate_surface(mb.to_params(TRUTH, "index"), maturities=(0.06, 0.2, 0.45), noise=0.002)
    run = mb.calibrate(
        surface,
        options.model,
        closes=options.closes,
        draws=options.draws,
        out=options.out / "run",
        resume=True,
        progress=True,
    )

    # Read this first: the answers of a run that has not converged are not to be quoted.
    verdict = "The run converged." if run.summary["converged"] else "The run FAILED its diagnostics."
    sections = [section("The fit", [verdict, *run.analyses["checks"]["conclusion"]], run.summary["warnings"])]
    with matplotlib.rc_context(JOURNAL_STYLE):
        mb.plot(run, "smiles").savefig(options.out / "smiles.pdf")
        for name, (question, figure) in QUESTIONS.items():
            if result := run.analyses.get(name):
                sections.append(section(question, result["conclusion"], result["warnings"]))
                result.to_frame().to_csv(options.out / f"{name}.csv", index=False)
                mb.plot(run, figure).savefig(options.out / f"{name}.pdf")
            else:
                sections.append(section(question, ["This spec cannot answer that."], []))
    text = "\n\n".join(sections) + "\n"
    (options.out / "answers.md").write_text(text, encoding="utf-8")
    print(text)
    return run


if __name__ == "__main__":
    main()

"""Every flag that a message advises exists on the command that prints it, or the message says which command has it."""

import ast
import errno
import fnmatch
import inspect

import pytest
import typer

import marketron_bayes as mb
from marketron_bayes.cli.app import app
from marketron_bayes.cli.remedies import FLAG, Flags

pytestmark = pytest.mark.usefixtures("unrendered_figures")

GROUP = typer.main.get_command(app)
READ_A_CHAIN = "surface prior-check fit calibrate batch score"
CALIBRATE = "calibrate batch"
OPEN_A_RUN = "identify wedge agreement vix-effect equilibrium check score predict compare report"
# For the modules that match a pattern, the first that does: the commands that must have their messages' flags, and
# further commands that print them too, for which it is enough to say where the flag is.
PRINTED_BY = {
    "cli/remedies.py": ("", ""),
    "cli/app.py": ("", ""),  # it asks the running command, which a test below checks
    "cli/shared.py": ("", ""),
    "cli/chain.py": (READ_A_CHAIN, "predict"),
    "cli/*": ("", ""),  # the messages of one command, which have a test of their own
    "jobs/figures.py": ("report", ""),
    "jobs/own_models/*": ("", ""),  # they name flags only to replace them in other modules' messages
    "jobs/sbc.py": ("sbc", ""),
    "jobs/cluster.py": ("batch sbc", ""),
    "jobs/staged/*": ("calibrate batch", ""),
    "jobs/batch*": ("batch", ""),
    "jobs/calibrate.py": ("calibrate", ""),
    "jobs/estimate_physical.py": ("physical", "report"),
    "jobs/physical_side.py": ("calibrate", "batch report"),
    "runs/netcdf.py": ("calibrate physical", OPEN_A_RUN),
    "runs/folder.py": ("calibrate physical", ""),
    "runs/resuming.py": ("calibrate physical", ""),
    "runs/*": (CALIBRATE, "report"),
    "sampling/checkpoint.py": ("calibrate physical", ""),
    "sampling/stages.py": (CALIBRATE, ""),
    "sampling/*": (f"{CALIBRATE} physical", "report"),
    "model/synthetic.py": ("simulate", "identify"),
    "model/history/until_quotes.py": (CALIBRATE, ""),
    "model/history/*": (f"{CALIBRATE} physical", ""),
    "model/long_history/*": ("physical", ""),
    "model/terms/*": (CALIBRATE, "report"),
    "model/physical_link.py": ("", f"{CALIBRATE} report"),
    "model/*": (CALIBRATE, ""),
    "market/closes.py": ("physical", ""),  # `read_beside_chain` rewords these for the other commands
    "market/jumps.py": ("physical", ""),
    "market/trading_days.py": (f"{CALIBRATE} physical", ""),
    "market/options.py": ("surface calibrate", "fit batch identify"),
    "market/*": (READ_A_CHAIN, "identify report"),
    "tables/*": (f"{READ_A_CHAIN} physical", "identify"),
    "analysis/identifiability/*": ("identify", ""),
    "analysis/least_squares.py": ("fit", ""),
    "analysis/wedge*": ("", "wedge"),
    "analysis/closes/agreement.py": ("", "agreement"),
    "analysis/equilibrium*": ("", "equilibrium"),
    "analysis/vix/vix_effect.py": ("", "vix-effect"),
    "analysis/checks/prior_check.py": ("prior-check", ""),
    "analysis/checks/score.py": ("score", ""),
    "analysis/prediction/*": ("predict", ""),
    "analysis/*": ("", "wedge check score"),
    "*": ("", "report"),
}
# Messages that only some of their module's commands can reach, by a flag that they name.
ONLY = {
    ("model/history/window.py", "--until"): ("physical", ""),
    ("model/history/until_quotes.py", "--until"): ("", ""),  # a pattern to look for, and no message
    ("model/history/until_quotes.py", "--columns"): ("", ""),
    ("sampling/stages.py", "--resume"): ("calibrate physical", ""),
    ("cli/chain.py", "--vix"): ("calibrate predict", ""),
}


def messages(node):
    """The strings within `node` that name a flag, apart from docstrings. An f-string counts as one."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.JoinedStr | ast.Constant):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        text = "".join(str(part.value) if isinstance(part, ast.Constant) else "X" for part in parts)
        if FLAG.search(text):
            yield text
        return
    for child in ast.iter_child_nodes(node):
        yield from messages(child)


def test_the_flags_in_every_message_can_be_found_from_the_commands_that_print_it(root):
    flags = {command: Flags(GROUP, command) for command in GROUP.commands}
    faults, checked = [], 0
    for path in sorted((root / "marketron_bayes").rglob("*.py")):
        module = path.relative_to(root / "marketron_bayes").as_posix()
        usual = next(commands for pattern, commands in PRINTED_BY.items() if fnmatch.fnmatch(module, pattern))
        for message in messages(ast.parse(path.read_text(encoding="utf-8"))):
            own, others = next((ONLY[module, f] for f in FLAG.findall(message) if (module, f) in ONLY), usual)
            printed = dict.fromkeys(own.split(), message)
            printed |= {command: flags[command].explained(message) for command in others.split()}
            faults += [(module, name, text) for name, text in printed.items() if flags[name].lacking(text)]
            checked += len(printed)
    assert faults == [] and checked > 400


@pytest.mark.parametrize("name", GROUP.commands)
def test_a_commands_own_messages_name_its_own_flags(name):
    (function,) = [
        each.callback for each in app.registered_commands if each.callback.__name__ == name.replace("-", "_")
    ]
    source = ast.parse(inspect.getsource(function))
    assert [text for text in messages(source) if Flags(GROUP, name).lacking(text)] == []


def test_a_stored_warning_says_which_command_has_its_flags(command, root, run, tmp_path, monkeypatch):
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    physical = mb.load_physical_run(root / "tests/stored/v1/physical")
    for stored, maker in ((run, "calibrate"), (physical, "physical")):
        stored.summary["warnings"] = ["Raise --draws: with --resume, that extends the run."]
        stored.save(tmp_path / maker)
        stderr = command("report", tmp_path / maker)[2]
        assert f"extends the run. (--draws and --resume are options of marketron-bayes {maker}.)" in stderr


@pytest.mark.parametrize(
    ("error", "cause"),
    [(MemoryError(), "not enough memory"), (OSError(errno.ENOSPC, "No space"), "No space")],
)
def test_exhausted_memory_or_disk_gets_one_message(command, monkeypatch, error, cause):
    def exhausted(*_, **__):
        raise error

    monkeypatch.setattr("marketron_bayes.market.load.load_surface", exhausted)
    for arguments in (["surface", "big.csv"], ["calibrate", "big.csv", "--out", "run"]):
        status, _, stderr = command(*arguments)
        assert status == 2 and cause in stderr and stderr.count("\n") == 1
        assert ("--resume" in stderr) == (arguments[0] == "calibrate")


@pytest.mark.parametrize("arguments", [["simulate"], ["equilibrium", "run"], ["vix-effect", "run"]])
def test_a_negative_seed_is_refused(command, arguments):
    status, _, stderr = command(*arguments, "--seed", -1)
    assert status == 2 and "--seed must be" in stderr


def test_a_negative_seed_is_refused_in_python_too(truth):
    with pytest.raises(mb.InputError, match="seed must be"):
        mb.simulate_surface(truth, seed=-1)

import pytest

import marketron_bayes as mb


@pytest.fixture(scope="session")
def stored(root):
    """A finished calibration that no test changes."""
    return mb.load_run(root / "tests" / "stored" / "v1" / "run")


@pytest.fixture(scope="session")
def pricer(stored):
    return mb.emulated_pricer(stored)

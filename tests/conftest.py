from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real market files beside the checkout. Vendors hold rights in them, so it is optional."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real market files in ../shared")
    return SHARED

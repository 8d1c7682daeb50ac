import gc
from pathlib import Path

import pytest

from tests.commands import command  # noqa: F401

# At Python's usual pace, searching the libraries' objects for garbage takes a tenth of the time.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of public scans and reference cases that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return folder

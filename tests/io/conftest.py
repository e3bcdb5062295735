"""What the tests of files share."""

import warnings

import pytest
import writers


@pytest.fixture
def notices():
    """Everything that was told, as one text, from a call."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        yield lambda: "\n".join(str(one.message) for one in told)


@pytest.fixture(scope="session")
def write():
    return writers

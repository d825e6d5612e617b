import pytest

from cender.config import load_config


@pytest.fixture(scope="session")
def chain():
    return load_config({"tracker": "chain"}).tracker

import pytest
import yaml

from cender.core.paths import CONF
from cender.naming.published.settings import PublishedSettings


@pytest.fixture(scope="session")
def published():
    return PublishedSettings(**yaml.safe_load((CONF / "naming_published.yaml").read_text("utf-8")))

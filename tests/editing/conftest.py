import pytest

from cender.verbs.view import open_session
from tests.mistakes import lab_folder


@pytest.fixture
def lab(tmp_path_factory):
    return lab_folder(tmp_path_factory)


@pytest.fixture
def opened(lab):
    """Opens sessions, on `first` unless told otherwise."""
    sessions = []

    def open(input=lab / "first", **settings):
        sessions.append(open_session(input, **settings))
        return sessions[-1]

    yield open
    for session in sessions:
        session.close()

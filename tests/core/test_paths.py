import stat
import sys

import pytest

from cender.core.paths import atomic_write


@pytest.fixture
def file(tmp_path):
    (tmp_path / "labels.csv").write_text("the old, longer text")
    return tmp_path / "labels.csv"


def test_a_file_is_replaced_whole_and_only_at_the_end(file):
    with atomic_write(file) as draft:
        draft.write_text("new")
        assert file.read_text() == "the old, longer text"
    assert file.read_text() == "new"
    assert list(file.parent.iterdir()) == [file]


def test_a_file_need_not_exist_before(tmp_path):
    with atomic_write(tmp_path / "new.csv") as draft:
        draft.write_text("new")
    assert (tmp_path / "new.csv").read_text() == "new"


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_an_error_keeps_the_old_file_and_leaves_no_draft(file, error):
    with pytest.raises(error), atomic_write(file) as draft:
        draft.write_text("half")
        raise error
    assert file.read_text() == "the old, longer text"
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_old_files_permissions_are_kept(file, mode):
    file.chmod(mode)
    with atomic_write(file) as draft:
        draft.write_text("new")
    assert stat.S_IMODE(file.stat().st_mode) == mode

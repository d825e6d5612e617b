import pytest

from cender import CenderError
from cender.inputs.table import load_neurons


@pytest.mark.parametrize("name", ["a.mat", "none/*.tif"])
def test_a_missing_file_is_not_called_damaged(config, tmp_path, name):
    with pytest.raises(CenderError, match="check the path"):
        load_neurons(tmp_path / name, config)

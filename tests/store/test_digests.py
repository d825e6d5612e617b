import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.store import digests
from cender.store.digests import Fingerprint, file_digest


def test_a_small_files_digest_is_the_one_in_stored_manifests(tmp_path):
    (tmp_path / "a.tif").write_bytes(b"neurons")
    assert file_digest(tmp_path / "a.tif") == hashlib.sha256(b"7neurons").hexdigest()


@given(st.lists(st.binary(max_size=60), min_size=1, max_size=6))
def test_files_are_sampled_as_one_run_of_bytes(tmp_path_factory, parts):
    folder, joined = tmp_path_factory.mktemp("parts"), b"".join(parts)
    for index, part in enumerate(parts):
        (folder / str(index)).write_bytes(part)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(digests, "SAMPLE_BYTES", 7)
        patch.setattr(digests, "SAMPLES", 4)
        found = Fingerprint.of([folder / str(index) for index in range(len(parts))])
    stride = max(len(joined) // 4, 7)
    samples = b"".join(joined[start : start + 7] for start in range(0, len(joined), stride))
    sizes = ",".join(str(len(part)) for part in parts).encode()
    assert found.digest == hashlib.sha256(sizes + samples).hexdigest()
    assert found.dates or samples == joined

import io
import os
import pickle
import pickletools

import numpy as np
import pytest

from statsmodels_penden.exceptions import FormatError


def test_paths_and_open_files(box, tmp_path):
    box.save(tmp_path / "box")
    np.testing.assert_array_equal(box.load(str(tmp_path / "box")).rows, box.rows)
    buffer = io.BytesIO()
    box.save(buffer, remove_data=True)
    assert box.load(io.BytesIO(buffer.getvalue())).rows is None
    assert box.rows is not None


def test_a_pickle_names_restore_and_no_class(box):
    opcodes = pickletools.genops(pickle.dumps(box, protocol=2))
    named = {name for opcode, name, _ in opcodes if opcode.name == "GLOBAL"}
    assert named - {"_codecs encode"} == {"statsmodels_penden._storage restore"}


def test_a_failed_save_leaves_the_old_file(box, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "box").write_bytes(b"old")
    with pytest.raises(TypeError):
        type(box)(row for row in []).save(tmp_path / "box")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        box.save(tmp_path / "box")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(FileNotFoundError, match="no folder"):
        box.save(tmp_path / "absent" / "box")


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and permissions")
def test_saving_keeps_links_and_permissions(box, tmp_path):
    (tmp_path / "box").touch(mode=0o600)
    (tmp_path / "link").symlink_to(tmp_path / "box")
    box.save(tmp_path / "link")
    assert len(box.load(tmp_path / "box").rows) == 3
    assert (tmp_path / "box").stat().st_mode & 0o777 == 0o600


def test_other_files_are_refused(box):
    for content in (b"", b"y,x\n1,2\n", pickle.dumps(box)[:-20]):
        with pytest.raises(FormatError, match="damaged"):
            box.load(io.BytesIO(content))
    with pytest.raises(FormatError, match="holds a dict"):
        box.load(io.BytesIO(pickle.dumps({})))

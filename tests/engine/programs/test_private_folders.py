import os

import pytest

from phjax._engine.programs.private_folders import make_private_folder, open_to_others

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")


def test_new_folders_are_private_under_any_umask(tmp_path):
    umask = os.umask(0)
    try:
        make_private_folder(folder := tmp_path / "a" / "b")
    finally:
        os.umask(umask)
    assert [each.stat().st_mode & 0o777 for each in (folder, folder.parent)] == [0o700, 0o700]
    assert open_to_others(folder) is None


@pytest.mark.parametrize(
    ("above", "own", "culprit"),
    [
        (0o755, 0o755, None),
        (0o755, 0o757, "a/b"),
        (0o755, 0o1777, "a/b"),
        (0o757, 0o700, "a"),
        (0o1777, 0o700, None),
    ],
)
def test_a_folder_is_as_open_as_any_above_it(above, own, culprit, tmp_path):
    make_private_folder(folder := tmp_path / "a" / "b")
    folder.chmod(own)
    folder.parent.chmod(above)
    assert open_to_others(folder) == (culprit and tmp_path / culprit)


def test_another_users_folder_is_open(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    assert open_to_others(tmp_path) == tmp_path

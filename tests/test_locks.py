import errno
import fcntl
import subprocess
import sys

import pytest

from torchpet import InputError, InputWarning
from torchpet.jobs.folder import RunFolder

TRY = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"


def lacking(monkeypatch, code, *calls):
    def refuse(*_):
        raise OSError(code, "no locks")

    for call in calls:
        monkeypatch.setattr(fcntl, call, refuse)


def test_a_folder_takes_one_writer_at_a_time(tmp_path):
    with RunFolder(tmp_path).locked(), pytest.raises(InputError, match="Another process"):
        with RunFolder(tmp_path).locked():
            pass
    with RunFolder(tmp_path).locked():
        pass


def test_record_locks_stand_in_for_flock(tmp_path, monkeypatch):
    lacking(monkeypatch, errno.ENOSYS, "flock")
    other = [sys.executable, "-S", "-c", TRY, tmp_path / "checkpoint" / "lock"]
    with RunFolder(tmp_path).locked():
        assert b"BlockingIOError" in subprocess.run(other, capture_output=True).stderr
    subprocess.run(other, check=True)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_with_no_locks_a_dead_runs_file_stops_nothing(code, tmp_path, monkeypatch):
    lacking(monkeypatch, code, "flock", "lockf")
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "checkpoint" / "lock").touch()
    with pytest.warns(InputWarning, match="no file locks"), RunFolder(tmp_path).locked():
        pass

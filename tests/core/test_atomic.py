import os
import signal
import stat

import pytest

from vsi_fenicsx.core.atomic import check_writable, replacing, write_text
from vsi_fenicsx.core.errors import InputError

HALF_WRITTEN = """
import os, resource, signal
from vsi_fenicsx.core.atomic import replacing
with replacing("out.txt") as scratch, scratch.open("w") as file:
    file.write("half")
    file.flush()
    {}
"""


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out.txt").write_text("old")
    return tmp_path / "out.txt"


def test_a_file_changes_only_when_the_block_ends(old):
    with replacing(old) as scratch:
        scratch.write_text("new")
        assert scratch.suffix == ".txt" and old.read_text() == "old"
    assert old.read_text() == "new" and list(old.parent.iterdir()) == [old]


def test_an_error_leaves_the_old_file_and_nothing_else(old):
    with pytest.raises(KeyError), replacing(old) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


def test_a_kill_leaves_the_old_file(old, run_python):
    run = run_python("-c", HALF_WRITTEN.format("os.kill(os.getpid(), signal.SIGKILL)"))
    assert run.returncode == -signal.SIGKILL and old.read_text() == "old"


def test_running_out_of_space_is_reported_and_leaves_the_old_file(old, run_python):
    fill = "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); file.write('x' * 10**5)"
    run = run_python("-c", HALF_WRITTEN.format(fill))
    assert "ComputationError: Writing out.txt failed" in run.stderr
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


def test_a_link_and_permissions_survive(old):
    old.chmod(0o600)
    (link := old.with_name("link.txt")).symlink_to(old)
    write_text(link, "∇")
    assert link.is_symlink() and old.read_bytes() == "∇".encode()
    assert stat.S_IMODE(old.stat().st_mode) == 0o600


def test_the_longest_name_can_be_written(tmp_path):
    write_text(path := tmp_path / ("n" * 251 + ".txt"), "new")
    assert path.read_text() == "new"


@pytest.mark.parametrize(
    "name",
    [".", "absent/a", "out.txt/a", "pipe", "dangling", "loop", "n" * 300, "a\0"],
    ids=range(8),
)
def test_an_unwritable_path_is_bad_input(old, name):
    os.mkfifo(old.with_name("pipe"))
    old.with_name("dangling").symlink_to("absent/a")
    old.with_name("loop").symlink_to("loop")
    with pytest.raises(InputError, match="Cannot write"):
        check_writable(old.parent / name)

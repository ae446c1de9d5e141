"""An error on any ranks ends the job with one message and its status. A hang is a timeout here."""

import pytest

SCRIPT = """
import sys
from vsi_fenicsx.core.environment import require_dolfinx
require_dolfinx()
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import WORLD, on_root, print, together

def fail_last(error):
    if WORLD.rank == WORLD.size - 1:
        raise error
"""
COMMAND = """
from vsi_fenicsx.cli import main, terms
def run(options):
    {}
    WORLD.barrier()
terms.run = run
sys.exit(main(["terms"]))
"""


@pytest.mark.slow
def test_ranks_share_results_and_errors_and_carry_on(run_python):
    body = """
assert on_root(lambda: WORLD.rank + 7) == 7
for error, kind in ((InputError, InputError), (KeyError, (KeyError, ComputationError))):
    try:
        with together():
            fail_last(error("bad"))
    except kind as caught:
        print(WORLD.allreduce(int("bad" in str(caught))))
try:
    on_root(lambda: lambda: "what cannot be sent")
except Exception:
    print(WORLD.allreduce(1))
"""
    run = run_python("-c", SCRIPT + body, ranks=3, timeout=60)
    assert (run.returncode, run.stdout.split(), run.stderr) == (0, ["3", "3", "3"], "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "body", "status"),
    [
        (2, "with together(): fail_last(InputError('the' + ' cause'))", 2),
        (3, "with together(): fail_last(KeyError('the' + ' cause'))", 1),
        (3, "fail_last(InputError('the' + ' cause'))\nWORLD.barrier()", 2),
        (2, "fail_last(InputError('the' + ' cause'))", 2),
    ],
    ids=["shared", "shared and unexpected", "while others wait", "while others exit"],
)
def test_a_script_ends_with_one_message(run_python, ranks, body, status):
    run = run_python("-c", SCRIPT + body, ranks=ranks, timeout=60)
    assert (run.returncode, run.stderr.count("the cause")) == (status, 1), run.stderr
    assert status == 1 or len(run.stderr.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "line", "status"),
    [
        (3, "with together(): fail_last(InputError('the cause'))", 2),
        (2, "fail_last(ComputationError('the cause'))", 1),
    ],
    ids=["shared", "while others wait"],
)
def test_the_command_ends_with_one_message(run_python, ranks, line, status):
    run = run_python("-c", SCRIPT + COMMAND.format(line), ranks=ranks, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (status, "", "vsi: error: the cause\n")


def test_a_usage_error_is_printed_once(run_vsi):
    run = run_vsi("terms", "--dim", "7", ranks=3, timeout=60)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)


@pytest.mark.slow
def test_more_than_2_gib_of_rows_are_gathered(run_python):
    body = """
import numpy as np
from vsi_fenicsx.core.parallel import gather_rows
rows = np.zeros(([3, 2**18 + 1, 0][WORLD.rank], 2**10))  # untouched zeros take no memory
rows[-1:] = WORLD.rank + 1
if (whole := gather_rows(rows, WORLD)) is not None:
    print(whole.nbytes > 2**31, *np.flatnonzero(whole[:, -1]), whole[-1, -1])
"""
    run = run_python("-c", SCRIPT + body, ranks=3, timeout=120)
    assert run.stdout.split() == ["True", "2", str(2**18 + 3), "2.0"], run.stderr

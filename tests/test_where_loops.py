"""The PlaSim example's loops give what the WHERE blocks gave."""

import runpy
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT
from tests.programs import needs_gfortran

with_loops = runpy.run_path(ROOT / "examples/plasim/where_loops.py")["with_loops"]

PROGRAM = """program check
  real :: a(6) = [1, -2, 3, -4, 5, -6], b(6) = 2, c(6, 2) = 7, other(6) = 3, square(6, 6) = 1
{block}
  print *, a(:), b(:), c, square
end program
"""
BLOCKS = {
    "a mask that the block changes": ("a(:) > 0", "a(:) = -a(:)\n b(:) = a(:) ! a: kept", True),
    "elsewhere": ("a(:) > 0", "c(:, 1) = a(:)\n elsewhere\n c(:, 2) = b(:)", True),
    "arrays with no subscripts": ("a(:) > 0", "b = a * &\n & b(:)", True),
    "an array that is not known": ("a(:) > 0", "other = 0\n b(:) = 1", False),
    "a second mask": ("a(:) > 3", "b(:) = 0\n elsewhere (a(:) > 0)\n b(:) = 1", False),
    "two axes": ("square(:, :) > 0", "square(:, :) = 2", False),
    "a slice that is reversed": ("a(:) > 0", "a(:) = a(6:1:-1)", False),
}


def output_of(source):
    Path("check.f90").write_text(source)
    subprocess.run(["gfortran", "check.f90"], check=True)
    return subprocess.check_output("./a.out")


@needs_gfortran
@pytest.mark.parametrize("case", BLOCKS)
def test_a_block_gives_the_same_values(case):
    mask, body, becomes_a_loop = BLOCKS[case]
    source = PROGRAM.format(block=f"  where ({mask})\n {body}\n  end where")
    rewritten = with_loops(source)
    assert (rewritten != source) == becomes_a_loop
    assert output_of(rewritten) == output_of(source)

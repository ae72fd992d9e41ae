"""Write Fortran's WHERE blocks as loops, which gfortran makes much faster.

gfortran gives each statement of a block its own pass over the columns, and vectorises none of them.
One loop does the same arithmetic in a single pass. That holds only if no column reads another, as
in PlaSim, whose restart files are the same either way if it is built with -O0.
"""

import re

BLOCK = re.compile(
    r"""^[ ]* where [ ]* \( (?P<mask> [^\n]* ) \) [ ]* \n  # with no statement on this line
        (?P<body> (?: (?! ^[ ]* where \b ) . )*? )  # and no other WHERE inside
        ^[ ]* end [ ]* where [ ]* \n""",
    re.IGNORECASE | re.MULTILINE | re.DOTALL | re.VERBOSE,
)
BARE_NAME = re.compile(r"\b\w+\b(?! *\()")
ASSIGNED = re.compile(r"(?m)^ *(\w+)(\([^=\n]*\))? *=(?!=)")
LOOP = """block
integer column_
do column_ = 1, size({array}, 1)
if ({mask}) then
{body}end if
end do
end block
"""


def _for_one_column(code, arrays):
    """Return code for one column, given code for all. `a(:) + a` becomes `a(i) + a(i)`."""
    code = re.sub(r"!.*", "", code)
    code = re.sub(BARE_NAME, lambda name: f"{name[0]}(:)" if name[0] in arrays else name[0], code)
    return code.replace("(:", "(column_")


def _as_loop(block, arrays):
    mask = _for_one_column(block["mask"], arrays)
    body = _for_one_column(block["body"], arrays)
    body = re.sub(r"(?im)^ *else *where *$", "else", body)
    assigned = ASSIGNED.findall(body)
    by_column = "(column_" in mask and all(index.startswith("(column_") for _, index in assigned)
    has_other_slice_or_mask = re.search(r"(?i):|where", mask + body)
    if not by_column or has_other_slice_or_mask:
        return block[0]
    return LOOP.format(array=assigned[0][0], mask=mask, body=body)


def with_loops(source, more_arrays=()):
    """Return Fortran source, with a loop for each WHERE block that works column by column.

    A name is taken for an array of columns if the source has it with `(:)`, or `more_arrays` does.
    """
    arrays = {*re.findall(r"(\w+)\(:\)", source), *more_arrays}
    return BLOCK.sub(lambda block: _as_loop(block, arrays), source)

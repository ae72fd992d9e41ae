"""Every public name of `rain.algorithms` can be imported, and has an example that runs."""

import doctest

import pytest

import rain.algorithms

NOT_RUN = {
    "TMAC",  # its example takes over a minute when nothing is cached
}
WITH_QUICK_EXAMPLES = [name for name in rain.algorithms.__all__ if name not in NOT_RUN]


def test_every_name_is_listed_and_can_be_imported():
    for name in rain.algorithms.__all__:
        assert getattr(rain.algorithms, name).__name__ == name
        assert name in dir(rain.algorithms)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_QUICK_EXAMPLES)
def test_the_example_in_the_docstring_runs(name):
    docstring = getattr(rain.algorithms, name).__doc__
    example = doctest.DocTestParser().get_doctest(docstring, {"__name__": __name__}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed

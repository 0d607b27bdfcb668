"""Every public name has a numpydoc docstring, and the examples in it are right."""

import doctest
import inspect
import re
from typing import get_args, get_origin, get_type_hints

import pytest

import fd_qi

WITH_EXAMPLES = {
    *("QuasiInterpolator", "adapt", "certify", "patch_constants", "quasi_interpolate", "study"),
    *("Diffusion", "Interval", "dual_norm", "eigenvalues", "enclose", "estimate", "solve"),
    *("Derivative", "Minimum", "mark", "poincare_constant", "read_mesh"),
}


def sections(docstring):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The names on the lines that are not indented, such as "a, b : int", above a description."""
    heads = re.findall(r"^([^\s:][^:\n]*)(?::.*)?\n +\S", section, re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def faults(public):
    """What the docstring of a function or a class lacks, or has too much."""
    found = sections(public.__doc__)
    documented = entries(found.get("Parameters", ""))
    if inspect.isclass(public):
        described = found.keys() & {"Parameters", "Attributes"} or issubclass(public, Exception)
        return [] if public.__doc__ and described else ["no Parameters or Attributes"]
    parameters, passed_on = inspect.signature(public).parameters, set()
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            hint = get_type_hints(public).get(name)
            passed_on = {*get_args(hint)[0].__annotations__} if get_origin(hint) else set()
    # Keywords that are passed on may be documented together, or one by one.
    missing = {
        name
        for name, parameter in parameters.items()
        if name not in documented
        and not (parameter.kind is parameter.VAR_KEYWORD and passed_on and passed_on <= documented)
    }
    return [
        *(f"{name} is not documented" for name in sorted(missing)),
        *(f"{name} is no parameter" for name in sorted(documented - {*parameters, *passed_on})),
        *["no Returns"] * (not found.get("Returns", "").strip()),
    ]


def test_faults_are_found():
    def sample(first, second, third):
        """Mention the second in passing.

        Parameters
        ----------
        first, fourth : int
            Not the second.
        third
        """

    assert faults(sample) == [
        "second is not documented",
        "third is not documented",
        "fourth is no parameter",
        "no Returns",
    ]


@pytest.mark.parametrize("name", fd_qi.__all__)
def test_docstring_is_complete(name):
    assert faults(getattr(fd_qi, name)) == []


def examples_of(name):
    found = doctest.DocTestFinder().find(getattr(fd_qi, name), name, globs={})
    return [test for test in found if test.examples]


@pytest.mark.parametrize(
    "name", [name for name in fd_qi.__all__ if name in WITH_EXAMPLES or examples_of(name)]
)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples_of(name):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0

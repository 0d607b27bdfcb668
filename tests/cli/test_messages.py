"""The command names its flags in messages, and leaves the user's own words alone."""

from argparse import Namespace

import pytest

from fd_qi.cli import main
from fd_qi.cli.messages import in_flags


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Pass dirichlet=None, or more.", "Pass --dirichlet none, or more."),
        ("or pass 'on_boundary' or None.", "or pass on_boundary or none."),
        ('strategy="mmg" marks. Leave marking= out.', "--strategy mmg marks. Leave --marking out."),
        ("Leave out merge=True and tags=.", "Leave out --merge and --tags."),
        ("fraction=-1.5e-07 must be above 0.", "--fraction -1.5e-07 must be above 0."),
        ("The mesh's bound needs boundary_value.", "The mesh's bound needs --boundary-value."),
        ("In boundary_value: the cell's tags", "In --boundary-value: the cell's tags"),
    ],
)
def test_keywords_become_flags(message, shown):
    assert in_flags(message, Namespace(source="d", bound="sharp")) == shown


@pytest.mark.parametrize(
    "message",
    [
        "The facet markers are: 'my boundary_value', \"it's tags=1\".",
        "the file boundary_value.h5 that it refers to is missing",
        "runs/levels=3/a.msh, levels=3/a.msh, boundary_value_2 and subtags=",
    ],
)
def test_names_stay(message):
    assert in_flags(message, Namespace()) == message


@pytest.mark.parametrize("name", ["boundary_value_problem/a.msh", "my levels=3 #1/a.msh"])
def test_a_missing_file_is_named_as_typed(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["constants", f"./{name}"]) == 1
    assert f"Cannot read {name}:" in capsys.readouterr().err

"""The command names its flags in messages, and leaves the user's own words alone."""

import pickle
from argparse import Namespace

import pytest

from fd_qi.cli import main
from fd_qi.cli.messages import in_flags
from fd_qi.errors import MeshWarning, OptionError, keyword


@pytest.mark.parametrize("kind", [OptionError, MeshWarning])
@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("dirichlet=None", "--dirichlet none"),
        ("'on_boundary'", "on_boundary"),
        ("None", "none"),
        ('strategy="mmg"', "--strategy mmg"),
        ("merge=True", "--merge"),
        ("tags=", "--tags"),
        ("fraction=-1.5e-07", "--fraction -1.5e-07"),
        ("boundary_value", "--boundary-value"),
        ("checkpoint=", "checkpoint="),
    ],
)
def test_keywords_become_flags(written, shown, kind):
    message = pickle.loads(pickle.dumps(kind(f"Pass {keyword(written)}, or more.")))
    assert str(message) == message.args[0] == f"Pass {written}, or more."
    assert in_flags(message, Namespace()) == f"Pass {shown}, or more."


@pytest.mark.parametrize(
    "message",
    [
        "The facet markers are: 'my boundary_value', \"it's tags=1\".",
        "the file boundary_value.h5 that it refers to is missing",
        "runs/levels=3/a.msh, levels=3/a.msh, boundary_value_2 and subtags=",
    ],
)
def test_names_stay(message):
    assert in_flags(OptionError(message), Namespace()) == message


@pytest.mark.parametrize("name", ["boundary_value_problem/a.msh", "my levels=3 #1/a.msh"])
def test_a_missing_file_is_named_as_typed(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["constants", f"./{name}"]) == 1
    assert f"Cannot read {name}:" in capsys.readouterr().err

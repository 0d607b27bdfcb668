"""Files appear whole or not at all."""

import json
from pathlib import Path

import pytest
from mpi4py import MPI

from fd_qi import FileError
from fd_qi.runtime.files import atomic, plain_name, write_csv, write_json


def test_tables_and_records_carry_the_format_version(tmp_path):
    table, record = tmp_path / "new" / "table.csv", tmp_path / "record.json"
    write_csv(table, {"n": [1, 2], "name": ["a", "b,c"]}, MPI.COMM_SELF, shared=False)
    assert table.read_text() == 'n,name,format_version\n1,a,1\n2,"b,c",1\n'
    write_json(record, {"bound": 0.1 + 0.2}, MPI.COMM_SELF)
    assert json.loads(record.read_text()) == {"format_version": 1, "bound": 0.1 + 0.2}


def test_an_interruption_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path, MPI.COMM_SELF) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert [*tmp_path.iterdir()] == [path] and path.read_text() == "old"


def test_a_file_in_the_place_of_a_folder_is_reported(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(FileError, match="Cannot write .*taken"):
        write_json(tmp_path / "taken" / "record.json", {}, MPI.COMM_SELF)


@pytest.mark.parametrize("name", ["${HOME}.h5", "a:b.h5", "größe.h5"])
def test_an_odd_name_gets_a_plain_one_for_the_same_file(tmp_path, name):
    (tmp_path / name).write_text("content")
    with plain_name(tmp_path / name) as plain:
        assert plain.isascii() and not set(plain) & set("${:") and plain.endswith(".h5")
        assert Path(plain).read_text() == "content"
    assert (tmp_path / name).exists() and not Path(plain).exists()

"""Files appear whole or not at all."""

import csv
import json
import re
import resource
from pathlib import Path

import pytest
from mpi4py import MPI
from samples import unit_box

import fd_qi
from fd_qi import FileError
from fd_qi.reporting.graphs import save_figure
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


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "a;=b", 'a;"=b'])
def test_text_starts_no_formula(tmp_path, text):
    write_csv(tmp_path / "t.csv", {text: [text], "a-b": [-1.5]}, MPI.COMM_SELF, shared=False)
    with (tmp_path / "t.csv").open(newline="") as file:
        (head, other, _), (cell, number, _) = csv.reader(file)
    assert head == cell and cell.replace("'", "") == text and (other, number) == ("a-b", "-1.5")
    assert not any(part.lstrip(' "')[:1] in [*"=+-@"] for part in re.split("[;\t]", cell))


def test_a_full_disk_is_a_file_error_and_the_old_files_stay(tmp_path):
    run = fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), max_steps=1, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    figure, comm, limits = run.plot(), MPI.COMM_SELF, resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (
        lambda: run.save(tmp_path),
        lambda: write_csv(tmp_path / "steps.csv", {"n": range(10**4)}, comm, shared=False),
        lambda: save_figure(figure, comm, tmp_path / "figure.png"),
    ):
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
        try:
            with pytest.raises(FileError, match="Cannot write .*too large"):
                write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}

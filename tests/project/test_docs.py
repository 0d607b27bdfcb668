"""The code in the docs and in experiments/ runs, and gives the figures that the docs quote."""

import gc
import inspect
import re
import shlex
from pathlib import Path

import adaptive_studies
import benchmark
import compare_constants
import diffusion_studies
import firedrake as fd
import numpy as np
import paper_studies
import pytest
import residual_estimator
import stretched_cells

import fd_qi
from fd_qi.cli.arguments import parse
from fd_qi.studies.cases import CASES
from fd_qi.studies.problems import PROBLEMS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_page(name):
    code, names = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(), re.S)), {}
    exec(code, names)
    return code, names


def test_readme(capsys):
    code, _ = run_page("README.md")
    printed = capsys.readouterr().out.splitlines()
    assert printed and printed == re.findall(r"^ *print\(.*\) +# (.*)$", code, re.M)


def test_solving():
    _, names = run_page("docs/solving.md")
    run, bound, refined = (names[name] for name in ("run", "bound", "refined"))
    assert run.converged and bound.lower > 0.8 * bound.upper
    assert refined.indicators.function_space().dim() > 100 and refined.upper < 1e-3
    names.clear()
    gc.collect()  # Without the page's incRef, freeing the solver would crash a later test.


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, names = run_page("docs/tutorial.md")
    assert names["run"].converged and (tmp_path / "tutorial.png").exists()
    assert names["first"].bound_h1 / names["first"].error_h1 == pytest.approx(2.6, abs=0.1)
    _, adaptive, _, uniform = (np.log(line.get_data()) for line in names["figure"].axes[0].lines)
    assert np.polyfit(*adaptive[:, -4:], 1)[0] == pytest.approx(-1.5, abs=0.15)
    assert np.polyfit(*uniform[:, -2:], 1)[0] == pytest.approx(-1 / 3, abs=0.02)
    assert np.exp(adaptive[0, -1]) == pytest.approx(5000, rel=0.15)
    gain = np.exp(uniform[1, -1] - np.interp(uniform[0, -1], *adaptive))
    assert gain == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / file).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
    for command in re.findall(r"^    .*\bfd-qi (.*)", text, re.M):
        source = parse(shlex.split(command)).source
        assert (
            source in CASES | PROBLEMS or source.startswith("results/") or (ROOT / source).exists()
        )


def code_names(text):
    """The names that open a piece of inline code, alone or as in `J = fd_qi.name(...)`."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.S))
    return {m[1] for s in spans if (m := re.match(r"(?:\w+ = )?(?:fd_qi\.)?(\w+)(?:\(|$)", s))}


def first_column(text):
    """The pieces of code in the first column of the tables."""
    cells = re.findall(r"^\| ([^|]*)\|", text, re.M)
    return {name for cell in cells for name in re.findall(r"`([^`]+)`", cell)}


def test_a_mention_is_no_documentation():
    text = "A Patch or `PatchConstants` is `marking=`.\n| `J = solve(x)`, `a-b` | `case` |"
    assert code_names(text) == {"PatchConstants", "solve", "case"}
    assert first_column(text) == {"J = solve(x)", "a-b"}


def test_every_public_name_and_case_is_documented():
    interface, commands = (
        (ROOT / f"docs/{page}.md").read_text() for page in ("interface", "commands")
    )
    assert {*fd_qi.__all__} - code_names(interface) == set()
    assert {*CASES, *PROBLEMS} - first_column(commands) == set()


def test_documented_calls_fit_the_signatures():
    """Each keyword in a call on the page exists, and a value that is shown is its default."""
    text, checked = (ROOT / "docs/interface.md").read_text(), set()
    for name, arguments in re.findall(r"`(?:\w+ = )?(\w+)\(([^`]*)\)`", text):
        if name not in fd_qi.__all__:
            continue
        parameters = inspect.signature(getattr(fd_qi, name)).parameters
        passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        for keyword, shown in re.findall(r"(\w+)=([^,]*)", arguments):
            assert keyword in parameters or passes_on, (name, keyword)
            if shown and keyword in parameters:
                assert eval(shown) == parameters[keyword].default, (name, keyword)
            checked.add(name)
    assert checked >= {"certify", "adapt", "solve", "eigenvalues", "Diffusion"}


def test_paper_studies(tmp_path):
    header, row = paper_studies.main([("circle", 1, 3)], tmp_path)
    assert float(dict(zip(header, row, strict=True))["H¹ sharp"]) == pytest.approx(2.35, abs=0.1)
    assert (tmp_path / "circle-p1" / "study.pdf").exists()


def test_adaptive_studies(tmp_path):
    adaptive, uniform, optimal = map(
        float, adaptive_studies.slopes("lshape-corner", 2, 3000, tmp_path)[3:]
    )
    assert adaptive == pytest.approx(optimal, abs=0.1) and uniform > -0.6
    uniform, localized, sharp = map(int, adaptive_studies.unknowns(1, 2.0)[2:])
    assert uniform > localized > sharp


def test_compare_constants():
    lines = compare_constants.figure([1, 2], [1, 1000]).axes[1].lines
    assert [line.get_ydata()[1] for line in lines] == pytest.approx(
        [353800, 306.1, 277.9], rel=1e-3
    )


def test_whole_mesh_figure():
    lines = compare_constants.whole_mesh_figure([1]).axes[0].lines
    assert [line.get_ydata()[0] for line in lines] == pytest.approx(
        [10.46, 2.748, 1.843, 1.8185], 1e-3
    )


def test_stretched_cells():
    mesh = stretched_cells.stretched(fd.UnitSquareMesh(3, 3), 30)
    whole, patch = stretched_cells.brackets(mesh, [0, 2], [4])
    assert whole + patch == pytest.approx([15.8, 12.5, 3.78, 7.11, 3.46, 1.48], rel=5e-3)


def test_residual_estimator():
    paper, sharp, equilibrated = residual_estimator.effectivities(1, 16)
    assert 1 < equilibrated < 1.01 and 10 < sharp < paper / 8


def test_diffusion_studies(tmp_path):
    slope, last, least, _ = map(
        float, diffusion_studies.row("poisson-lshape", 1, 3000, tmp_path)[3:]
    )
    assert slope == pytest.approx(-0.5, abs=0.05) and 1 < least <= last < 1.1


def test_benchmark_baseline_is_the_global_best():
    mesh = benchmark.jittered(2, 8)
    best = benchmark.global_best(fd.FunctionSpace(mesh, "CG", 1))
    expected = fd_qi.study(benchmark.smooth, mesh, levels=1)["global_best_h1"][0]
    assert fd.norm(fd.grad(benchmark.smooth(mesh) - best)) == pytest.approx(expected, rel=1e-4)

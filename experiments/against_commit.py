"""Time the main calls in this checkout and in an earlier commit, in turns, by their CPU time.

./run python experiments/against_commit.py COMMIT [ROUNDS]
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

CHECKOUT = Path(__file__).parents[1]

# Each commit times itself, through public names and the meshes of its own benchmark.
TIMING = """
import json, time, firedrake as fd, fd_qi
from benchmark import jittered, smooth
times = {}

def measure(name, call, repeats=3):
    for _ in range(repeats):
        start = time.process_time()
        call()
        times[name] = min(times.get(name, 1e9), time.process_time() - start)

for dim, degree, count in (2, 1, 200), (2, 3, 80), (3, 1, 20), (3, 2, 12):
    mesh, space = jittered(dim, count), f"{dim}D, p = {degree}"
    V, u = fd.FunctionSpace(mesh, "CG", degree), smooth(mesh)
    J, problem = fd_qi.QuasiInterpolator(V), fd_qi.Diffusion(source=u)
    u_h = problem.galerkin(V)
    measure(f"J, {space}", lambda: J(u))
    measure(f"certify, {space}", lambda: fd_qi.certify(u, V))
    measure(f"galerkin, {space}", lambda: problem.galerkin(V))
    measure(f"estimate, {space}", lambda: fd_qi.estimate(u_h, problem))

runs = ("poisson-lshape", 2, 2e-4), ("nafems-t4", 3, 1e-6), ("iso-10211-2", 3, 1e-3)
for name, degree, tolerance in runs:
    case = fd_qi.case(name)
    given = case.problem, case.mesh(), degree, tolerance
    measure(f"solve, {name}", lambda: fd_qi.solve(*given, outputs=case.outputs or None), 2)
mesh = fd_qi.case("poisson-lshape").mesh()
measure("eigenvalues", lambda: fd_qi.eigenvalues(fd_qi.Diffusion(), mesh, 5, 4, 1e-7), 2)
print(json.dumps(times))
"""


def times(checkout: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": f"{checkout}:{checkout / 'experiments'}"}
    command = [sys.executable, "-c", TIMING]
    return json.loads(subprocess.check_output(command, env=environment, cwd=checkout))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 2
        rounds = [(times(CHECKOUT), times(Path(folder))) for _ in range(count)]
    for name in rounds[0][0]:
        now, then = (min(pair[k][name] for pair in rounds) for k in (0, 1))
        print(f"{name:<24} {now:7.3f} s, {now / then:.2f} times as long")

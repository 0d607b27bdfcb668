"""Time J and certify on a smooth function, in this checkout and in an earlier commit, in turns.

./run python experiments/against_commit.py COMMIT
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

CHECKOUT = Path(__file__).parents[1]
SPACES = [(2, 1, 400), (2, 2, 200), (2, 3, 150), (3, 1, 30), (3, 2, 20)]

# Each commit times itself, with the helpers of its own benchmark.
TIMING = f"""
import json, firedrake as fd, fd_qi
from benchmark import jittered, seconds, smooth
rows = []
for dim, degree, count in {SPACES}:
    mesh = jittered(dim, count)
    V, u = fd.FunctionSpace(mesh, "CG", degree), smooth(mesh)
    J = fd_qi.QuasiInterpolator(V)
    rows.append([seconds(lambda: J(u), None), seconds(lambda: fd_qi.certify(u, V), mesh, 2)])
print(json.dumps(rows))
"""


def times(checkout: Path) -> list[list[float]]:
    environment = os.environ | {"PYTHONPATH": f"{checkout}:{checkout / 'experiments'}"}
    command = [sys.executable, "-c", TIMING]
    return json.loads(subprocess.check_output(command, env=environment, cwd=checkout))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        now, then = np.min([[times(CHECKOUT), times(Path(folder))] for _ in range(2)], axis=0)
    for (dim, degree, _), (operator, certificate) in zip(SPACES, now / then, strict=True):
        print(f"{dim}D p={degree}: J takes {operator:.2f} times as long, certify {certificate:.2f}")

"""All ranks together draw what one draws alone."""

import numpy as np
import pytest
from drawn import field_of, pixels, wall
from firedrake import COMM_WORLD
from one_rank import alone_and_together

pytestmark = pytest.mark.parallel(COMM_WORLD.size)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_field_looks_the_same(dim):
    def draw(comm):
        field = field_of(wall(comm, dim), 2, lambda x, y=0, z=0: (x - 10) ** 2 + 9 * y)
        axes = field.figure("u").axes[0]
        shown = axes.lines[0].get_xydata() if dim == 1 else pixels(axes)[2].filled(np.nan)
        middles = np.mean(axes.collections[-1].get_segments(), axis=1)
        return shown, np.unique(middles.round(9), axis=0)

    for alone, together in zip(*alone_and_together(draw), strict=True):
        np.testing.assert_allclose(together, alone, atol=0.05)

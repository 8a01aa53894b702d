import matplotlib.pyplot as plt
import numpy as np

import jaxlat as jl
from tests import reference as ref


def test_pictures_show_the_data():
    figure, axes = plt.subplots(1, 3)
    design = jl.Subsample(jl.Lattice(13, [1, 5, 3]), [2, 7])
    background, chosen = jl.plot.design(design, (2, 0), ax=axes[0]).collections
    assert len(background.get_offsets()) == 13
    ref.assert_close(chosen.get_offsets(), ref.design_points(design)[:, [2, 0]], 1e-14)
    jl.plot.frequencies(jl.Frequencies.from_array([[1], [-4]]), ax=axes[1])
    np.testing.assert_array_equal(axes[1].collections[0].get_offsets(), [[1, 0], [-4, 0]])
    lines = jl.plot.weights(ref.FAMILIES["spod"](), ax=axes[2]).lines
    assert lines[1].get_ydata().tolist() == [0.1, 0.3, 0.02]
    plt.close(figure)

import numpy as np
import pytest

from allocator.errors import InvalidInput
from allocator.plots.figure import literal, new_figure, save
from allocator.plots.prior import plot_prior
from allocator.stats import Beta, Normal


def test_users_text_is_not_mathematics(tmp_path):
    figure, (panel,) = new_figure()
    panel.set_title(literal("$\\nonsense{$ or \0$5"))
    save(figure, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "message"), [("plot", "must end in"), ("no/a.png", "no folder")])
def test_faulty_destinations(tmp_path, name, message):
    with pytest.raises(InvalidInput, match=message):
        save(new_figure()[0], tmp_path / name)


@pytest.mark.parametrize("prior", [Beta(50, 150), Normal(0.25, 0.03, 0.43)])
def test_a_right_prior_lies_on_the_line_despite_sampling_noise(prior):
    rng = np.random.default_rng(0)
    trials = rng.integers(100, 200, 5000)
    observed = rng.binomial(trials, prior.sample(rng, 5000)) / trials
    points = plot_prior(prior, observed, trials).axes[1].lines[1]
    np.testing.assert_allclose(points.get_xdata()[20:-20], points.get_ydata()[20:-20], atol=0.005)

import pytest
from matplotlib.image import imread

from docs.pictures import IMAGES, diagram, plots


@pytest.mark.parametrize("draw", [plots.comparison, plots.dead_time, diagram.predictor])
def test_the_script_still_draws_each_plot_of_the_manual(draw, tmp_path, monkeypatch):
    for module in (plots, diagram):
        monkeypatch.setattr(module, "IMAGES", tmp_path)
    draw()
    [picture] = tmp_path.iterdir()
    assert imread(picture).shape == imread(IMAGES / picture.name).shape

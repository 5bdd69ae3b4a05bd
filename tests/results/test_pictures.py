import itertools
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from scipy import stats

import distrare as dr
from distrare.cli import main

matplotlib.use("agg")

NAME = r"<script>$\bad{$"
NAMED = dr.Model({NAME: stats.norm(), "n": stats.poisson(1)}, lambda **x: x[NAME] + x["n"])
POINTS = np.random.default_rng(0).normal(size=(12, 2))


def system(rate):
    return dr.Model([stats.expon(scale=1 / rate)] * 2, lambda x: x.sum(axis=1))


RISK = dr.Probability(system, above=12)
RESULTS = {
    "probability": lambda: dr.estimate(NAMED, above=9, max_evaluations=10_000, rng=0),
    "no level": lambda: dr.estimate(NAMED, above=9, max_evaluations=10, rng=0),
    "underflow": lambda: dr.estimate(system(1), above=800, max_evaluations=60_000, rng=0),
    "quantile": lambda: dr.quantile(NAMED, 1e-4, max_evaluations=10_000, rng=0),
    "count": lambda: dr.count(dr.Model(dr.Bits(12), lambda x: x.sum(axis=1)), above=11, rng=0),
    "optimum": lambda: dr.minimize(dr.Model(dr.Box([-1, -1], 1), lambda x: x[:, 0] ** 2), rng=0),
    "clusters": lambda: dr.minimize(dr.problems.clustering(POINTS, 2), rng=0),
    "sensitivity": lambda: dr.sensitivity(RISK, at={"rate": 1.0}, rng=0),
    "design": lambda: dr.design(
        lambda rate: rate,
        measures={"risk": RISK},
        bounds={"rate": (0.5, 3)},
        limits={"risk": (None, 1e-6)},
        rng=0,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_every_result_draws_a_labelled_picture(name):
    figure = RESULTS[name]().plot()
    figure.canvas.draw()
    pyplot.close(figure)
    first = figure.axes[0]
    assert first.get_xlabel()
    assert first.lines or first.patches


def test_the_report_is_one_page_in_which_names_stay_text(tmp_path):
    out = tmp_path / "<img src=x>"
    result = dr.estimate(NAMED, above=9, max_evaluations=10_000, rng=7654321, out=out)
    assert CliRunner().invoke(main, ["report", str(out)], catch_exceptions=False).exit_code == 0
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((out / "report.html").read_text())
    sources = [
        given.get("src", given.get("href")) for _, given in tags if {"src", "href"} & {*given}
    ]
    assert [source[:10] for source in sources] == ["data:image"]
    assert "script" not in dict(tags)
    assert {"Probability: <img src=x>", "7654321", dict(result._lines())["probability"]} <= {*texts}
    assert any("max_evaluations=10000" in text for text in texts)


def test_the_ticks_of_a_small_input_stand_apart():
    model = dr.Model(
        {"gap": stats.norm(0.002, 1e-5), "load": stats.norm()}, lambda gap, load: 1e5 * gap + load
    )
    figure = dr.estimate(model, above=206, rng=0).plot()
    figure.draw_without_rendering()
    for panel in figure.axes:
        boxes = [text.get_window_extent() for text in panel.get_xticklabels() if text.get_text()]
        assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
    pyplot.close(figure)

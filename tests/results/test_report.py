import json
import math
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from scipy import stats

import distrare as dr
from distrare.results.plots.style import powers_of_ten
from distrare.results.report import page
from distrare.runtime import provenance
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

HOSTILE = "<script>alert('&amp;')</script>"
OLD_RUNS = Path(__file__).parents[1] / "compatibility" / "runs"
QUICK = {"max_evaluations": 10_000, "rng": 0}


class Read(HTMLParser):
    """The tags, the text and the rows of tables of a result's report."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.texts, self.rows = [], [], []
        self.feed(page(result, HOSTILE))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        if self.tags and self.tags[-1] != "style":
            self.texts.append(data)
            if self.tags[-1] in ("td", "th") and data.strip():
                self.rows[-1].append(data)

    def row(self, first):
        return next(row[1:] for row in self.rows if row[:1] == [first])


def margin(**x):
    return x["strength"] - x[HOSTILE]


def system(rate):
    return dr.Model([stats.expon(scale=1 / rate)] * 2, lambda x: x.sum(axis=1))


def recorded(inputs, score, out, **settings):
    dr.estimate(dr.Model(inputs, score), out=out, **QUICK | settings)
    [model] = dr.load(out)._provenance["models"]
    return {row["name"]: row for row in model["inputs"]}, model


BAR = dr.Model(
    {"strength": stats.lognorm(0.1, scale=300), HOSTILE: stats.gumbel_r(120, 12)},
    margin,
    copula=dr.GaussianCopula([[1, 0.3], [0.3, 1]]),
)
BOUNDED = dr.Model([stats.uniform(), stats.cauchy(), 2.0], lambda x: x[:, 0])
RISK = dr.Probability(system, above=12)
RUNS = {
    "probability": lambda out: dr.estimate(BOUNDED, above=0.999, out=out, **QUICK),
    "no level": lambda out: dr.estimate(BOUNDED, above=2, out=out, **QUICK),
    "form": lambda out: dr.form(BAR, below=0, out=out),
    "no design point": lambda out: dr.form(BOUNDED, above=2, out=out),
    "quantile": lambda out: dr.quantile(BAR, 1e-4, out=out, **QUICK),
    "mean": lambda out: dr.expect(system(1), above=9, out=out, **QUICK),
    "no mean": lambda out: dr.expect(BOUNDED, above=2, out=out, **QUICK),
    "count": lambda out: dr.count(
        dr.Model(dr.Bits(12), lambda x: x.sum(axis=1)), above=11, out=out, **QUICK
    ),
    "optimum": lambda out: dr.minimize(
        dr.Model(dr.Box([-1, -1], 1), lambda x: x[:, 0] ** 2), out=out, **QUICK
    ),
    "sensitivity": lambda out: dr.sensitivity(RISK, at={"rate": 1.0}, rng=0, out=out),
    "no design": lambda out: dr.design(
        lambda rate: rate,
        measures={"risk": RISK},
        bounds={"rate": (0.5, 0.6)},
        limits={"risk": (None, 1e-9)},
        rng=0,
        out=out,
    ),
    "process": lambda out: dr.estimate(
        dr.Process(stats.norm(-1), lambda state, x: np.maximum(state + x[:, 0], 0), start=0.0),
        above=4,
        out=out,
        **QUICK,
    ),
    "waiting": lambda out: dr.estimate(
        dr.Model([stats.norm()] * 2, dr.Offline()), above=4, max_evaluations=100, rng=0, out=out
    ),
}


@pytest.mark.parametrize("kind", RUNS)
def test_every_kind_of_stored_result_has_its_model_and_its_warnings_and_no_nan(kind, tmp_path):
    result = RUNS[kind](tmp_path)
    report = Read(stored := dr.load(tmp_path))
    json.dumps(stored._provenance, allow_nan=False)
    assert not re.search(r"\bnan\b", report.text)
    assert "not recorded" not in report.text
    assert "script" not in report.tags
    assert report.row("input")[:3] == ["law", "mean", "standard deviation"]
    assert {*result.warnings, "Prepared by", "Checked by"} <= {*report.texts}
    assert re.search(r"Date of the result: \d{4}-\d\d-\d\d", report.text)


@pytest.mark.parametrize("verb", [dr.estimate, dr.form])
def test_a_checker_finds_each_input_the_dependence_the_limit_and_the_model(verb, tmp_path):
    result = verb(BAR, below=0, rng=0, out=tmp_path)
    report = Read(dr.load(tmp_path))
    for (name, law), value in zip(BAR.inputs.items(), result.design_point, strict=True):
        _, mean, std, design, quantile, *_ = report.row(name)
        expected = [law.mean(), law.std(), value]
        assert [*map(float, (mean, std, design))] == pytest.approx(expected, rel=1e-4)
        tail = law.sf(value) if quantile.startswith("1 - ") else law.cdf(value)
        assert float(quantile.removeprefix("1 - ")) == pytest.approx(tail, rel=0.01)
    assert report.row("strength")[0] == "lognormal: lognorm(s=0.1, scale=300)"
    assert ["strength", HOSTILE, "0.3"] in report.rows
    assert "The event is: score <= 0" in report.texts
    assert report.row("score")[0].endswith(".margin")
    assert f"distrare {dr.__version__}" in report.row("versions")[0]
    assert "Sensitivities" in report.texts


def test_a_repeated_run_differs_only_in_its_date(tmp_path):
    first, second = (dr.estimate(BAR, below=0, out=tmp_path / n, **QUICK) for n in "ab")
    assert first._provenance | {"date": 0} == second._provenance | {"date": 0}
    assert_same(first, dr.estimate(BAR, below=0, **QUICK))
    again = dr.estimate(BAR, below=0, out=tmp_path / "a", **QUICK)
    assert again._provenance == first._provenance


def test_every_kind_of_input_is_described(tmp_path):
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    data = np.random.default_rng(0).normal(size=50)
    inputs = {
        "ramp": Ramp(a=0, b=1)(),
        "heavy": stats.pareto(1.5),
        "table": stats.rv_discrete(values=([0, 10], [0.9, 0.1])),
        "newer": stats.exp(stats.Normal()),
        "data": dr.Empirical(data),
        "smooth": stats.gaussian_kde(data),
        "pair": stats.multivariate_normal([1, 2], [[4, 1], [1, 1]]),
        "mix": stats.dirichlet([1, 2, 3]),
        "child": lambda ramp: stats.norm(ramp),
    }
    rows, model = recorded(inputs, lambda **x: x["child"] + x["ramp"], tmp_path, above=4)
    expected = {
        "ramp": (2 / 3, 18**-0.5),
        "table": (1, 3),
        "newer": (math.exp(0.5), math.sqrt(math.e**2 - math.e)),
        "data": (data.mean(), data.std()),
        "smooth": (data.mean(), math.sqrt(data.var() + inputs["smooth"].covariance[0, 0])),
        "pair[0]": (1, 2),
        "mix[2]": (0.5, stats.beta(3, 3).std()),
    }
    for name, moments in expected.items():
        assert (rows[name]["mean"], rows[name]["std"]) == pytest.approx(moments, rel=1e-4), name
    assert rows["heavy"]["std"] == "infinite"
    ramp, child = rows["ramp"], rows["child"]
    assert ramp["below"] == pytest.approx(ramp["design"] ** 2, rel=1e-3)
    assert child["above"] == pytest.approx(stats.norm.sf(child["design"] - ramp["design"]))
    assert model["correlations"] == [["pair[0]", "pair[1]", 0.5]]
    assert "The law of child is a function of ramp." in model["dependence"]


def test_a_field_is_one_row(tmp_path):
    soil = dr.RandomField(np.linspace(0, 10, 50), stats.norm(5, 2), length=5, kernel="gaussian")
    inputs = {"soil": soil, "load": stats.norm(1)}
    rows, _ = recorded(inputs, lambda soil, load: soil.mean(axis=1) + load, tmp_path, above=12)
    assert [*rows] == ["soil", "load"]
    assert "gaussian kernel of length 5" in rows["soil"]["law"]
    assert (rows["soil"]["mean"], rows["soil"]["std"]) == (5, 2)
    assert rows["soil"]["share"] + rows["load"]["share"] == pytest.approx(1)
    assert rows["load"]["design"] == dr.load(tmp_path).design_point[-1]


def test_of_many_inputs_the_most_important_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "_MOST_INPUTS", 3)
    rows, _ = recorded([stats.norm()] * 20, lambda x: x[:, 17], tmp_path, above=3)
    assert next(iter(rows)) == "x17"
    assert "the 3 most important of 20 inputs" in Read(dr.load(tmp_path)).text


def test_a_model_that_cannot_be_described_still_gives_its_result(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(provenance, "summaries", lambda *_: 1 / 0)
    result = dr.estimate(BAR, below=0, out=tmp_path, **QUICK)
    assert "could not be described" in caplog.text
    assert "laws and their dependence are not recorded" in Read(result).text


def test_the_record_can_be_read_without_distrare(tmp_path):
    result = dr.form(BAR, below=0, out=tmp_path)
    metadata = pa.ipc.open_file(tmp_path / "result.arrow").schema.metadata
    assert json.loads(metadata[b"provenance"]) == result._provenance


@pytest.mark.parametrize(
    "run",
    sorted(OLD_RUNS.glob("*/*/finished")),
    ids=lambda path: f"{path.parts[-3]}-{path.parts[-2]}",
)
def test_an_old_run_says_what_it_did_not_record(run):
    report = Read(dr.load(run))
    assert "Date of the result: not recorded with this run" in report.texts
    assert not re.search(r"\bnan\b", report.text)


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ((-5.45, -5.05), ["4e-6", "6e-6", "8e-6"]),
        ((-6.1, -4.9), ["1e-6", "2e-6", "5e-6", "1e-5"]),
        ((-400.8, -399.9), ["2e-401", "5e-401", "1e-400"]),
        ((-3.2, 0.1), ["1e-3", "1e-2", "1e-1", "1"]),
    ],
)
def test_a_probability_axis_has_round_ticks(ends, expected):
    panel = Figure().add_subplot(ylim=ends)
    powers_of_ten(panel.yaxis)
    ticks = [own for own in panel.get_yticklabels() if ends[0] <= own.get_position()[1] <= ends[1]]
    assert [own.get_text() for own in ticks] == expected

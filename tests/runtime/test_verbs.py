"""Every verb's run can travel to an actor, and be saved and resumed, with the same bits."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks import paths
from distrare.methods.trajectories import running
from distrare.methods.worker import Worker
from distrare.model.pickling import dumps
from distrare.runtime.cluster.shipping import pack
from distrare.runtime.codec import decode, encode
from distrare.runtime.coordinator import Coordinator, Stopped
from distrare.runtime.launch import run_of
from distrare.verbs.solve import planned
from tests.processes.test_processes import walk
from tests.runtime.models import assert_same, model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def system(rate):
    return dr.Model(stats.expon(scale=np.full(3, 1 / rate)), lambda x: x.sum(axis=1))


CALLS = {
    "quantile": lambda: ([model(), 1e-5], {}),
    "count": lambda: ([dr.Model(dr.Bits(20), lambda x: x.sum(axis=1))], {"above": 18}),
    "minimize": lambda: ([dr.Model(dr.Box([-1] * 3, [2] * 3), lambda x: (x * x).sum(axis=1))], {}),
    "maximize": lambda: ([dr.Model(dr.Permutations(8), lambda x: x @ np.arange(8))], {}),
    "sensitivity": lambda: ([dr.Probability(system, above=12)], {"at": {"rate": 1.0}}),
    "design": lambda: (
        [lambda rate: rate**2],
        {
            "measures": {"risk": dr.Probability(system, above=12)},
            "bounds": {"rate": (0.5, 2.0)},
            "limits": {"risk": (None, 1e-3)},
        },
    ),
}


class Afar(Worker):
    """Blocks and summaries cross as bytes, and the run is stopped after `left` of them."""

    def run(self, block, poll):
        self.left -= 1
        self.coordinator.stopping = self.left < 0
        return pickle.loads(dumps(super().run(pickle.loads(dumps(block)), poll)))


@pytest.mark.parametrize("name", CALLS)
def test_a_verb_travels_and_resumes(name, tmp_path):
    verb, (args, keywords) = getattr(dr, name), CALLS[name]()
    keywords |= {"max_evaluations": 30_000, "rng": 3}
    problem, method, options = planned(verb, args, keywords | {"out": tmp_path})
    payload, stops = pack(run_of(problem, method, options, None)), 0
    while True:
        coordinator = Coordinator(pickle.loads(payload))
        worker = Afar(pickle.loads(payload).problem, coordinator.entropy)
        worker.coordinator, worker.left = coordinator, 2 + int(1.6**stops)
        try:
            result = pickle.loads(dumps(coordinator.run(worker)))
            break
        except Stopped:
            stops += 1
    assert stops >= 2
    assert_same(result, verb(*args, **keywords))
    assert_same(dr.load(tmp_path), result)


@pytest.mark.parametrize(
    ("verb", "build", "keywords"),
    [
        (dr.estimate, walk, {"above": 9, "max_evaluations": 20_000}),
        (dr.estimate, walk, {"above": 5, "kind": "overflow", "rel_error": 0.1}),
        (dr.quantile, walk, {"probability": 0.01, "method": "splitting", "rel_error": 0.1}),
        (dr.estimate, paths.busy_period, {"above": 6, "rel_error": 0.2}),
        (dr.estimate, paths.busy_period, {"above": 6, "max_evaluations": 1500}),
    ],
)
@pytest.mark.parametrize("spread", [False, True])
def test_paths_resume_from_every_step(verb, build, keywords, spread, monkeypatch):
    monkeypatch.setattr(running, "_LONGEST_POPULATION", 0 if spread else 1)
    monkeypatch.setattr(running, "_CHUNKS", 0 if spread else 32)
    monkeypatch.setattr(running, "_PACKING_SECONDS", 0)
    problem, method, options = planned(verb, [build()], keywords | {"rng": 3})
    expected, saved = verb(build(), **keywords, rng=3), []
    coordinator = Coordinator(run_of(problem, method, options, None))
    commit = coordinator._commit

    def save():
        commit()
        saved.append(encode(replace(coordinator.checkpoint, usage=coordinator.usage)))

    monkeypatch.setattr(coordinator, "_commit", save)
    coordinator.run(Worker(problem, 3))
    for table in saved[:: 1 + len(saved) // 12] + saved[-3:]:
        again = Coordinator(run_of(problem, method, options, None))
        again.checkpoint, whole = decode(table)
        again.usage = again.checkpoint.usage
        assert whole
        assert_same(again.run(Worker(problem, 3)), expected)

"""Every verb's run can travel to an actor, and be saved and resumed, with the same bits."""

import pickle

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.methods.worker import Worker
from distrare.model.pickling import dumps
from distrare.runtime.cluster.shipping import pack
from distrare.runtime.coordinator import Coordinator, Stopped
from distrare.runtime.launch import run_of
from distrare.verbs.solve import planned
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

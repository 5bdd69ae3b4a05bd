"""A quantum memory: how often does a surface code's decoder get the logical qubit wrong?

It needs ``pip install stim pymatching``. Each input is a fault that Stim finds in the circuit, and
the score says only whether PyMatching's correction is wrong.
"""

import numpy as np
import pymatching
import stim
from scipy import sparse, stats

import distrare as dr

DATA_NOISE = ["before_round_data_depolarization"]
CIRCUIT_NOISE = [
    *DATA_NOISE,
    "after_clifford_depolarization",
    "after_reset_flip_probability",
    "before_measure_flip_probability",
]


def faults_of(distance, rate, noise):
    """The chance of each fault, the detectors that it flips, and whether it flips the qubit."""
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=1 if noise == DATA_NOISE else distance,
        **{kind: rate for kind in noise},  # noqa: C420
    )
    errors = circuit.detector_error_model(decompose_errors=True)
    edges = pymatching.Matching.from_detector_error_model(errors).edges()
    detectors = sparse.lil_array((circuit.num_detectors, len(edges)), dtype=np.uint8)
    for fault, (*ends, _) in enumerate(edges):
        detectors[[end for end in ends if end is not None], fault] = 1
    chances = np.array([facts["error_probability"] for *_, facts in edges])
    flips = np.array([bool(facts["fault_ids"]) for *_, facts in edges])
    # Faults of the other basis share no detector with these, and cannot flip this qubit.
    _, groups = sparse.csgraph.connected_components(detectors.T @ detectors)
    kept = np.isin(groups, groups[flips])
    detectors = detectors.tocsr()[:, kept]
    return chances[kept], detectors[detectors.sum(axis=1) > 0], flips[kept].astype(np.uint8)


def memory(distance, rate, noise=CIRCUIT_NOISE):
    chances, detectors, flips = faults_of(distance, rate, noise)
    decoder = pymatching.Matching.from_check_matrix(
        detectors, weights=np.log((1 - chances) / chances), faults_matrix=flips[None]
    )
    effects = sparse.vstack([detectors, sparse.csr_array(flips[None])], "csr")

    def is_wrong(faults):
        parities = (effects @ faults.astype(np.uint8).T).T & 1
        guesses = decoder.decode_batch(np.ascontiguousarray(parities[:, :-1]))
        return guesses[:, 0] != parities[:, -1]

    return dr.Model(stats.bernoulli(chances), is_wrong)


if __name__ == "__main__":
    model = memory(distance=5, rate=1e-4)
    print(f"{model.dimension} faults can occur in five rounds at distance 5.\n")
    print(dr.estimate(model, above=True, rel_error=0.1, rng=1))

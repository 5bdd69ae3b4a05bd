"""Runs that have a name on their cluster and outlive whoever started them."""

import pickle
import time
from typing import Any

import ray

from distrare.errors import InputError, RunError
from distrare.runtime.cluster.connection import stay_connected
from distrare.runtime.cluster.driver import ON_THE_HEAD, Witness, ask, dismiss, order_for, start
from distrare.runtime.cluster.host import DistrareRegistry
from distrare.runtime.cluster.service import News
from distrare.runtime.cluster.sharing import SUBMITTED
from distrare.runtime.executor import one_blas_thread
from distrare.runtime.journal import Run
from distrare.runtime.launch import Options

_REGISTRY = {"name": "registry", "namespace": "distrare-registry"}
_PROBE_SECONDS = 10.0  # that a caller waits for its own probe, before it leaves the run to itself


def submit(run: Run, name: str, address: str, options: Options) -> None:
    """Start a run under a name that no running one has."""
    order = order_for(run, options.workers, options.runtime_env, name)
    stay_connected(address)
    kind: Any = ray.remote(DistrareRegistry)
    registry = kind.options(
        **_REGISTRY,
        get_if_exists=True,
        lifetime="detached",
        num_cpus=0,
        resources=ON_THE_HEAD,
        max_restarts=-1,
    ).remote()
    taken = InputError(
        f"A run named {name!r} is still going. Follow it with attach({name!r}), cancel it, or "
        "choose another name."
    )
    while actor := _actor(name):
        if not ray.get(registry.briefs.remote()).get(name):
            raise taken
        dismiss(actor)
        time.sleep(0.1)
    known, earlier = name in _briefs(), ray.get(registry.get.remote(name))
    ray.get(registry.put.remote(name, None))
    begun = None
    try:
        with Witness(run, order) as witness, one_blas_thread():
            begun = start(order | {"registry": registry}, {}, lambda: None)
            witness.tell(begun, _PROBE_SECONDS, last=True)
    except BaseException as error:
        if isinstance(error, ValueError) and not isinstance(error, InputError) and _actor(name):
            raise taken from None
        # A run that was refused must not cost the result of the last one with its name.
        if not begun:
            ray.get(registry.put.remote(name, earlier) if known else registry.remove.remote(name))
        raise


def names(address: str) -> list[str]:
    stay_connected(address)
    return sorted(_briefs())


def news(name: str, address: str, seconds: float = 0.0) -> News:
    """Where a run stands, after waiting this long for it to end."""
    stay_connected(address)
    lost = RunError(
        f"The coordinator of the run {name!r} was lost. If the run has an out, submit it again to "
        "resume it."
    )
    if actor := _actor(name):
        try:
            return ask(actor, seconds)
        except RunError as error:  # it leaves as soon as the cluster has its ending
            lost = error
    if name not in (briefs := _briefs()):
        raise InputError(
            f"The cluster has no run named {name!r}; its runs are: "
            f"{', '.join(map(repr, sorted(briefs))) or 'none'}. A run of an earlier cluster is in "
            "its out, which load reads."
        )
    if not (ending := ray.get(_actor(**_REGISTRY).get.remote(name))):
        return News("failed", outcome=lost)
    try:
        return pickle.loads(ending[1])  # type: ignore[no-any-return]
    except Exception as error:
        unreadable = RunError(
            f"The result of the run {name!r} cannot be read here: {error!r}. Attach with the "
            "release that submitted it, or load its out."
        )
        return News(ending[0][0], evaluations=ending[0][1], outcome=unreadable)


def cancel(name: str, address: str) -> None:
    """Ask a run to save and stop, and wait until it has."""
    stay_connected(address)
    if actor := _actor(name):
        actor.call.remote("stop")
    while news(name, address, 1.0).outcome is None:
        pass


def _actor(name: str, namespace: str = SUBMITTED) -> Any:
    try:
        return ray.get_actor(name, namespace)
    except ValueError:
        return None


def _briefs() -> dict[str, Any]:
    registry = _actor(**_REGISTRY)
    return dict(ray.get(registry.briefs.remote())) if registry else {}

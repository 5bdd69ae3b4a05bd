"""Runs that have a name on their cluster and outlive whoever started them."""

import pickle
import time
from typing import Any

import ray
from ray.experimental import internal_kv

from distrare.errors import InputError, RunError
from distrare.runtime.cluster.connection import stay_connected
from distrare.runtime.cluster.driver import ask, dismiss, order_for, start
from distrare.runtime.cluster.service import NAMESPACE, News
from distrare.runtime.journal import Run


def submit(run: Run, name: str, address: str, workers: int | None) -> None:
    """Start a run under a name that no running one has."""
    order = order_for(run, workers, name)
    stay_connected(address)
    taken = InputError(
        f"A run named {name!r} is still going. Follow it with attach({name!r}), cancel it, or "
        "choose another name."
    )
    while actor := _actor(name):
        if _ending(name) is None:
            raise taken
        dismiss(actor)
        time.sleep(0.1)
    earlier = internal_kv._internal_kv_get(name, namespace=NAMESPACE)
    internal_kv._internal_kv_put(name, b"", namespace=NAMESPACE)
    try:
        start(order, {}, lambda: None)
    except BaseException as error:
        if isinstance(error, ValueError) and not isinstance(error, InputError) and _actor(name):
            raise taken from None
        # A run that was refused must not cost the result of the last one with its name.
        if earlier is None:
            internal_kv._internal_kv_del(name, namespace=NAMESPACE)
        else:
            internal_kv._internal_kv_put(name, earlier, namespace=NAMESPACE)
        raise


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
    if not internal_kv._internal_kv_exists(name, namespace=NAMESPACE):
        keys = internal_kv._internal_kv_list("", namespace=NAMESPACE)
        names = ", ".join(repr(key.decode()) for key in sorted(keys)) or "none"
        raise InputError(
            f"The cluster has no run named {name!r}; its runs are: {names}. A run of an earlier "
            "cluster is in its out, which load reads."
        )
    return _ending(name) or News("failed", outcome=lost)


def cancel(name: str, address: str) -> None:
    """Ask a run to save and stop, and wait until it has."""
    stay_connected(address)
    if actor := _actor(name):
        actor.call.remote("stop")
    while news(name, address, 1.0).outcome is None:
        pass


def _actor(name: str) -> Any:
    try:
        return ray.get_actor(name, NAMESPACE)
    except ValueError:
        return None


def _ending(name: str) -> News | None:
    """An empty entry stands for a run that has begun."""
    stored = internal_kv._internal_kv_get(name, namespace=NAMESPACE)
    try:
        return pickle.loads(stored) if stored else None
    except Exception as error:
        raise RunError(
            f"The result of the run {name!r} cannot be read here: {error!r}. Attach with the "
            "release that submitted it, or load its out."
        ) from None

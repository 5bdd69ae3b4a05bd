"""Markov moves that keep the inputs' law given a level, and the walkers that apply them."""

from distrare.inputs.finite import log_size
from distrare.model.target import Target
from distrare.model.tempered import Tempered
from distrare.moves.cooling import Cooled
from distrare.moves.crank_nicolson import CrankNicolson
from distrare.moves.neighbours import Neighbours
from distrare.moves.own import OwnMove
from distrare.moves.walker import Walker


def walker_for(target: Target) -> Walker:
    """The model's own move where it serves this tail, else one that suits its inputs."""
    if isinstance(target, Tempered):
        return Cooled(target)
    if target.black_box:
        return CrankNicolson(target)
    if (move := target.model.move) is not None and target.suits(move):
        return OwnMove(target, move)
    if log_size(target.inputs) is not None:
        return Neighbours(target)
    return CrankNicolson(target)

"""An input whose values are many more than the standard normals that they come from."""

from abc import ABC, abstractmethod

from distrare.arrays import Floats


class Expanded(ABC):
    """Methods see its `_terms`. The user's functions, and results, see a value at each point."""

    _terms: int
    _points: Floats

    @abstractmethod
    def _values(self, terms: Floats) -> Floats: ...

    @abstractmethod
    def _nearest_terms(self, values: Floats) -> Floats:
        """Those whose values come nearest to these."""

    @abstractmethod
    def _shifts(self, terms: Floats) -> Floats:
        """The same in standard deviations."""

    @abstractmethod
    def _pulled_back(self, terms: Floats, slopes: Floats) -> Floats:
        """From derivatives by the values, those by the terms."""

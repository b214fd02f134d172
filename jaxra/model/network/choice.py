"""Which kind of network a scenario's parameters describe."""

from jaxra.errors import InputError
from jaxra.model.declarations import Parameters
from jaxra.model.network.base import Network
from jaxra.model.network.cellfree.networks import MeasuredNetwork, SquareNetwork, has_aps
from jaxra.model.network.cells import HexagonalCells, MeasuredCells
from jaxra.model.network.measured_cell import MeasuredCell
from jaxra.model.network.model_cell import ModelCell


def network_of(given: Parameters) -> Network:
    if given.neighbours == "cells":
        if has_aps(given):
            raise InputError("neighbours=cells needs BSs; a network of APs has no neighbouring cells")
        if given.population is not None:
            return MeasuredCells(given)
        if given.interference:
            return HexagonalCells(given)
    if has_aps(given):
        return SquareNetwork(given) if given.population is None else MeasuredNetwork(given)
    return ModelCell(given) if given.population is None else MeasuredCell(given)

"""Structs that Python and compiled code share, and functions that are called through a pointer."""

import pickle

import numpy as np
import pytest

from blqq_pymc.compiler.pointers import Callback, call, compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector


class Item(Struct):
    table: Matrix
    rng: np.random.Generator
    total: float = 0.0
    is_seen: bool = False


class Counted(Item):
    count: int = 3


class Visitor(Callback, takes=Item):
    pass


@compiled_once
def corner(item: Item, extra: Vector) -> float:
    item.total += item.table[1, 2] + extra[0]
    item.is_seen = True
    return item.rng.standard_normal()


@compiled_once
def repeated(own: Counted, item: Item) -> float:
    return own.count * corner(item, own.table[0])


@compiled_once
def visit_all(items: tuple[Item, ...], visitor: Visitor) -> float:
    total = 0.0
    for k in range(len(items)):
        total += call(visitor, items[k])
    return total


class Tour(Struct):
    items: tuple[Item, ...]
    visitor: Visitor


@compiled_once
def take(tour: Tour) -> float:
    return visit_all(tour.items, tour.visitor)


def tour_of():
    first = Counted(np.arange(1.0, 7).reshape(2, 3), np.random.default_rng(0))
    return Tour((first, Item(10 * first.table, first.rng)), Visitor.of(repeated, first))


def test_each_side_sees_what_the_other_sets():
    tour, normals = tour_of(), np.random.default_rng(0).standard_normal(4)
    assert take(tour) == pytest.approx(3 * normals[:2].sum())
    assert [(item.total, item.is_seen) for item in tour.items] == [(7, True), (61, True)]
    tour.items[0].count, tour.items[1].table = 5, np.zeros((2, 4))
    assert take(tour) == pytest.approx(5 * normals[2:].sum())
    assert tour.items[1].total == 62


def test_a_pickled_copy_has_memory_of_its_own():
    tour = tour_of()
    copy = pickle.loads(pickle.dumps(tour))
    assert take(copy) == take(tour_of())
    assert not tour.items[0].is_seen


@pytest.mark.parametrize("table", [np.zeros(3), np.zeros((2, 3), int), np.zeros((3, 2)).T])
def test_an_array_that_compiled_code_would_misread_is_refused(table):
    with pytest.raises(TypeError, match="'table' must be"):
        Item(table, np.random.default_rng(0))


def test_a_function_is_refused_a_struct_that_it_would_misread():
    tour = tour_of()
    with pytest.raises(TypeError, match="repeated cannot be a Visitor"):
        Visitor.of(repeated, tour.items[1])
    with pytest.raises(TypeError, match="'items' must be"):
        tour.items = (tour.visitor,)


@compiled_once
def rare(x: float) -> float:
    return 2 * x


@compiled_once
def usually_half(x: float) -> float:
    return x / 2 if x > 0 else rare(x)


def test_a_function_is_compiled_when_first_reached_and_ctrl_c_then_gets_through(monkeypatch):
    def press_ctrl_c():
        raise KeyboardInterrupt

    assert usually_half(3.0) == 1.5
    assert not rare.entry[0]
    with monkeypatch.context() as interrupted, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        interrupted.setattr(rare, "compile", press_ctrl_c)
        usually_half(-3.0)
    assert usually_half(-3.0) == -6

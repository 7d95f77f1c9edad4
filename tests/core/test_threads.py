import threading
from itertools import count, islice

import pytest

from rtms.core.threads import ahead, in_parallel


@pytest.mark.parametrize("length", [0, 1, 2, 100])
def test_results_come_in_the_order_of_the_items(length):
    assert list(in_parallel(str, range(length), threads=3)) == list(map(str, range(length)))
    assert list(ahead(range(length))) == list(range(length))


def test_work_overlaps():
    both = threading.Barrier(2, timeout=60)
    places = list(in_parallel(lambda item: item and both.wait(), range(3), threads=2))
    assert sorted(places[1:]) == [0, 1]


def test_an_error_comes_after_the_items_before_it():
    items = ahead(6 // (3 - number) for number in range(9))
    assert list(islice(items, 3)) == [2, 3, 6]
    with pytest.raises(ZeroDivisionError):
        next(items)


def test_only_a_few_items_are_made_ahead_and_closing_ends_the_thread():
    before, endless = set(threading.enumerate()), count()
    items = ahead(endless)
    assert list(islice(items, 50)) == list(range(50))
    items.close()
    assert set(threading.enumerate()) <= before
    assert next(endless) <= 54

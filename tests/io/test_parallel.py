import threading

import pytest

from dscen.io import ordered_map


def test_answers_come_in_order_though_the_calls_overlap():
    together = threading.Barrier(3, timeout=10)

    def square(number):
        together.wait()
        return number**2

    assert list(ordered_map(square, range(9), ahead=3)) == [n**2 for n in range(9)]


def test_the_first_calls_start_at_once_and_later_ones_as_answers_are_taken():
    numbers = iter(range(100))
    answers = ordered_map(str, numbers, ahead=4)
    assert next(numbers) == 4
    assert next(answers) == "0"
    assert next(numbers) == 6


def test_an_error_comes_in_its_turn():
    answers = ordered_map(lambda number: 1 / number, [1, 0, 2])
    assert next(answers) == 1
    with pytest.raises(ZeroDivisionError):
        next(answers)

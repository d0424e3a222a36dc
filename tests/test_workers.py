from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from workers import made_once, slow_first


class Item(NamedTuple):
    number: int
    is_slow: bool

    def get_closest_marker(self, _):
        return self.is_slow


@pytest.mark.parametrize("workers", [1, 2, 3, 16])
@pytest.mark.parametrize("slow", [0, 1, 5, 11])
def test_the_order_keeps_every_test(workers, slow):
    items = [Item(k, k < slow) for k in range(11)]
    assert sorted(slow_first(items, workers)) == items


def test_each_worker_starts_with_slow_tests():
    ordered = slow_first([Item(k, k >= 6) for k in range(10)], 2)
    assert [item.number for item in ordered] == [6, 7, 0, 1, 2, 8, 9, 3, 4, 5]


def test_a_folder_is_made_once_and_a_failed_one_again(tmp_path):
    path, made = tmp_path / "a.agis", []
    with pytest.raises(ZeroDivisionError):
        made_once(path, lambda path: (path.mkdir(), 1 / 0))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(made_once, [path] * 4, [lambda path: made.append(path.mkdir())] * 4))
    assert found == [path] * 4 and len(made) == 1

import threading

import pytest
import torch

from cqp_deploy.support.threads import in_order, thread_count, workers


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_results_come_in_order_though_a_later_one_is_ready_first():
    second_is_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return item * 2

    assert list(in_order(work, range(20))) == list(range(0, 40, 2))


def test_only_a_few_results_are_worked_out_ahead():
    started = []
    results = in_order(started.append, range(100))
    next(results)
    results.close()
    assert len(started) == 4


def test_pytorch_has_one_thread_until_the_outermost_block_ends():
    with workers(2) as pool:
        with workers(2):
            assert thread_count() == 3
        assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == 1
    assert torch.get_num_threads() == 3


def test_a_workers_error_reaches_the_caller_and_the_threads_are_given_back():
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda item: 1 / item, [1, 0, 2]))
    assert torch.get_num_threads() == 3

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from lshdask.cpu import hardware


def threads():
    return {library.num_threads for library in hardware._blas().lib_controllers}


def test_the_limit_holds_and_is_lifted_whichever_threads_come_and_go():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = threads()
        for first, last in ((one, other), (other, one)):
            limit = hardware.one_blas_thread()
            first.submit(limit.__enter__).result()
            assert threads() == {1}
            last.submit(limit.__exit__, None, None, None).result()
            assert threads() == before

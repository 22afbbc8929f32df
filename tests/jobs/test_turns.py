import threading
import time

from phjax._jobs.turns import Turns, give_way, off_host


def started(turns, target):
    """Returns once the thread is waiting for its turn."""
    before, thread = len(turns._waiting), threading.Thread(target=target, daemon=True)
    thread.start()
    while len(turns._waiting) == before:
        time.sleep(0.001)
    return thread


def test_long_work_gives_way_to_a_job_back_from_compiled_code_but_not_to_new_ones():
    turns, ran = Turns(), []
    away, may_return = threading.Event(), threading.Event()

    def calls_compiled_code():
        with turns.of_job(3):
            with off_host():
                away.set()
                may_return.wait()
            ran.append("returned")

    def new(number):
        with turns.of_job(number):
            ran.append(number)

    threads = [threading.Thread(target=calls_compiled_code, daemon=True)]
    threads[0].start()
    away.wait()
    with turns.of_job(0):
        threads += [started(turns, lambda number=number: new(number)) for number in (2, 1)]
        give_way()
        ran.append("went on")
        threads.append(started(turns, may_return.set))
        give_way()
        ran.append("ended")
    for thread in threads:
        thread.join()
    assert ran == ["went on", "returned", "ended", 1, 2]

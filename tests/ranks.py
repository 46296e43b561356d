"""Real workers in processes of their own, which meet through a hub."""

import multiprocessing
import pickle

from fastr_spark.cluster.attendance import Attendance
from fastr_spark.cluster.meeting import Meeting
from fastr_spark.cluster.rendezvous import process_group
from tests.hubs import open_hub


def _run_rank(meeting, address, rank, work, folder):
    attendance = Attendance(meeting, address, rank)
    with process_group(attendance) as group:
        result = work(group)
    attendance.leave()
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(result))


def on_ranks(size, work, folder):
    """What `work(group)` returns on each rank, and the hub's last status."""
    meeting, context = Meeting(size, seconds=240), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "tests.local"])
    with open_hub(meeting) as (hub, address):
        ranks = [
            context.Process(target=_run_rank, args=(meeting, address, rank, work, folder))
            for rank in range(size)
        ]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join(400)
            process.kill()
    assert [process.exitcode for process in ranks] == [0] * size
    return [pickle.loads((folder / f"{n}.pickle").read_bytes()) for n in range(size)], hub.status

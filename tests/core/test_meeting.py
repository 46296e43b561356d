"""The hub and its workers' lines, on real sockets."""

import socket
import threading
import time
from collections import Counter

import pytest

from fastr_spark.cluster.attendance import Attendance
from fastr_spark.cluster.meeting import Line, Meeting
from fastr_spark.errors import ClusterError
from tests.hubs import open_hub
from tests.standalone import free_port, wait_until


def attend(meeting, address, ranks):
    """Each rank's attendance, and the event that stands for the end of its process."""
    ends = [threading.Event() for _ in ranks]
    pairs = zip(ranks, ends, strict=True)
    return [Attendance(meeting, address, rank, end.set) for rank, end in pairs], ends


@pytest.mark.parametrize("workers", [4, 16, 256])
def test_meeting_and_watching_grow_linearly(workers, monkeypatch):
    sent, send, connections, connect = [], Line.send, [], socket.create_connection

    def counted(line, **message):
        sent.append(message)
        send(line, **message)

    monkeypatch.setattr(Line, "send", counted)
    monkeypatch.setattr(
        socket, "create_connection", lambda *a: connections.append(a) or connect(*a)
    )
    meeting, started = Meeting(workers, silence=6), time.monotonic()
    with open_hub(meeting) as (hub, address):
        attendances, ends = attend(meeting, address, range(workers))
        leaders = {each.leader.result(30) for each in attendances}
        wait_until(lambda: sum("beat" in each for each in sent) >= 4 * workers, 30)
        for each in attendances:
            each.leave()
        hub.wait_until_all_have_left()
        rounds = (time.monotonic() - started) / meeting.beat
    kinds = Counter(next(iter(message)) for message in sent)
    assert leaders == {attendances[0].listener.getsockname()}
    assert hub.status.problem is None and not any(each.is_set() for each in ends)
    assert len(connections) == workers
    # A call and its echo for each worker and beat.
    assert kinds.pop("beat") <= 2 * workers * rounds
    assert kinds == {"token": workers, "leader": workers, "bye": workers}
    assert max(len(str(each)) for each in sent) < 200


@pytest.mark.parametrize("loss", ["has ended unexpectedly", "has given no sign of life"])
def test_a_lost_worker_ends_the_others(loss):
    meeting = Meeting(3, silence=1.2)
    with open_hub(meeting) as (hub, address):
        attendances, ends = attend(meeting, address, [0, 1])
        mute = Line(socket.create_connection(address))
        mute.send(token=meeting.token, rank=2, host="elsewhere", leader=None)
        attendances[1].leader.result(30)
        if "ended" in loss:
            mute.close()
        assert all(each.wait(30) for each in ends)
    assert hub.status.is_loss and hub.status.problem.startswith(f"Worker 2 on elsewhere {loss}")


def test_workers_end_when_the_driver_has_gone():
    meeting = Meeting(2)
    with open_hub(meeting) as (_, address):
        attendances, ends = attend(meeting, address, [0, 1])
        for each in attendances:
            each.leader.result(30)
    assert all(each.wait(30) for each in ends)


def test_the_hub_counts_who_came_and_hears_no_stranger():
    meeting = Meeting(4, seconds=0.5)
    with open_hub(meeting) as (hub, address):
        Line(socket.create_connection(address)).send(token="a guess", rank=3, host="", leader=None)
        with socket.create_connection(address) as scanner:
            scanner.sendall(b"GET / HTTP/1.1\n")
        attendances, ends = attend(meeting, address, [0, 2])
        with pytest.raises(ClusterError):
            attendances[1].leader.result(30)
    assert (hub.status.arrived, hub.status.met, hub.status.is_loss) == (2, False, False)
    assert "Only 2 of 4 workers" in hub.status.problem and not any(e.is_set() for e in ends)


def test_a_second_attempt_at_a_task_waits_while_the_first_lives():
    meeting = Meeting(1, silence=1.2)
    with open_hub(meeting) as (hub, address):
        (original,), _ = attend(meeting, address, [0])
        original.leader.result(30)
        (copy,), _ = attend(meeting, address, [0])
        with pytest.raises(TimeoutError):
            copy.leader.result(2)
        original.leave()
        with pytest.raises(ClusterError, match="cannot rejoin"):
            copy.leader.result(30)
    assert hub.status.problem is None


def test_a_closed_port_of_the_driver_is_named():
    with pytest.raises(ClusterError, match="cannot reach port .*spark.fastr.driverPort"):
        Attendance(Meeting(1), ("127.0.0.1", free_port()), 0)

"""A hub on loopback, for workers that are threads or processes of a test."""

from contextlib import closing, contextmanager

from fastr_spark.cluster.hub import Hub
from fastr_spark.cluster.meeting import listen


@contextmanager
def open_hub(meeting):
    """Yields it and its address."""
    with closing(Hub(meeting, listen("127.0.0.1"))) as hub:
        yield hub, ("127.0.0.1", hub.port)

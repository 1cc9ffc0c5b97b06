import math
import socket

import numpy as np
import pytest

from app.api.server import listen
from app.operations import Context, Operation
from app.options.base import Options
from app.problems import problem_document
from solver.errors import Invalid, TooLarge, Unstable, Unsupported


def test_facts_become_plain_json_and_never_displace_the_refusal():
    document = problem_document(Unstable("Overloaded.", load=math.inf, status=200, most=np.float32(2)))
    assert (document["status"], document["code"], document["most"]) == (422, "unstable", 2)
    assert "load" not in document


@pytest.mark.parametrize(
    ("failure", "refusal"),
    [(MemoryError, TooLarge), (OverflowError, Unsupported), (np.linalg.LinAlgError, Unsupported)],
)
def test_running_out_of_memory_or_precision_is_a_refusal(failure, refusal):
    def fail(*_):
        raise failure

    with pytest.raises(refusal):
        Operation("fail", Options, fail).run(b"", Options(), Context())


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(Invalid, match=f"port {port}.*in use"):
            listen("localhost", port)

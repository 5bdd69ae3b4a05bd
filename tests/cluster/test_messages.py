"""The mailbox of a coordinator that is no actor."""

import os
import pickle
import queue
import socket

from distrare.runtime.cluster.messages import Mailbox, tell


def test_a_long_message_arrives_and_a_sender_that_dies_or_freezes_holds_none_up():
    heard, long = queue.SimpleQueue(), bytes(2**20)
    with Mailbox() as mailbox, socket.socket(socket.AF_UNIX) as frozen:
        mailbox.deliver_to(heard.put)
        tell(mailbox.address, 1, long)
        with socket.socket(socket.AF_UNIX) as dying:
            dying.connect(mailbox.address)
            dying.sendall((100).to_bytes(8) + b"half")
        frozen.connect(mailbox.address)
        tell(mailbox.address, 2, "short")
        messages = [pickle.loads(heard.get(timeout=60)) for _ in range(2)]
    assert messages == [(1, (long,)), (2, ("short",))]
    assert not os.path.exists(mailbox.address)
    tell(mailbox.address, 3)  # a worker may outlive the run
    assert heard.empty()

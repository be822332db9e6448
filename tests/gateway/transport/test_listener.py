import resource
import socket

from csms.common.tasks import Tasks
from csms.gateway.transport.listener import accept_all
from tests.support.waiting import until


async def test_a_crowd_is_let_in_once_there_are_files_for_it_again(stack, caplog, clock):
    listener, tasks, arrived = socket.create_server(("127.0.0.1", 0), backlog=200), Tasks(), []

    async def greet(connection, _address):
        arrived.append(stack.enter_context(connection))

    tasks.spawn(accept_all(listener, greet, tasks))
    await clock.sleep(1)
    for _ in range(120):
        stack.enter_context(socket.create_connection(listener.getsockname()))
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
    try:
        await until(lambda: "no more chargers can connect just now" in caplog.text)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
    await until(arrived.__len__, 120)
    await tasks.close()
    assert listener.fileno() == -1

import asyncio
import resource
import socket

from csms.gateway.accepting import accept_all
from csms.tasks import Tasks
from tests.support.waiting import until


async def test_a_crowd_is_let_in_once_there_are_files_for_it_again(stack, caplog):
    listener, tasks, arrived = socket.create_server(("127.0.0.1", 0), backlog=200), Tasks(), []

    class Greeter(asyncio.Protocol):
        def connection_made(self, transport):
            arrived.append(transport)
            stack.callback(transport.abort)

    for _ in range(120):
        stack.enter_context(socket.create_connection(listener.getsockname()))
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
    try:
        tasks.spawn(accept_all(listener, Greeter, tasks))
        await until(lambda: "no more chargers can connect just now" in caplog.text)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
    await until(arrived.__len__, 120)
    assert all(each.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY) for each in arrived)
    await tasks.close()
    assert listener.fileno() == -1

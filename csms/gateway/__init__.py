"""The OCPP-J server that chargers connect to. No other package knows an OCPP version.

`server` accepts a connection, and `handshake` decides who it is and which version it speaks.

The path of one frame from a charger:

1. `transport` turns the bytes into a WebSocket message.
2. `connection` logs it, and `rpc.messages` parses it into a CALL, a CALLRESULT or a CALLERROR.
3. `rpc.schemas` validates a CALL's payload, and `rpc.repair` repairs one that does not fit.
4. The version's handler in `adapters` passes it on to `fleet` or `sessions`, which store it.
5. Only then does `connection` send the CALLRESULT.

Plain meter values of a running charging session take a fast path through step 4, which needs no task.

The path of one command to a charger: `fleet.dispatch`, the bus, `command_executor`, the version's `outgoing` module,
`rpc.call_queue`, and the socket. The reply returns along the same path as a `CommandResult`.
"""

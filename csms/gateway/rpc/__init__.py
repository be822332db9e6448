"""OCPP-J, the RPC layer on top of the WebSocket.

In: `messages` parses a frame, `schemas` validates its payload, and `repair` repairs one that does not fit. Out:
`call_queue` sends our calls one at a time. `message_log` keeps the frames of both directions, and `redaction` takes the
secrets out before they are shown.
"""

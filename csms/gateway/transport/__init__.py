"""From a listening socket to WebSocket messages.

`listener` accepts a socket, and `dispatch` sets up TLS and tells a WebSocket from a file transfer. `websocket` then
reads and writes messages, most of them through `websocket_fast`. `keepalive` notices a charger that has gone, and
`flow_control` slows one that floods.
"""

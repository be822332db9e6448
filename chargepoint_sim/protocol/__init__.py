"""The OCPP side of a simulated charger, as far as all versions share it.

- `uplink` connects, boots, reconnects and queues transaction messages. `websocket` is its socket.
- `client` is what each version implements in `v16` and `v2`, and `common_commands` the calls that all answer alike.
- `follow_ups` does the work that comes after a reply, such as a firmware download.
"""

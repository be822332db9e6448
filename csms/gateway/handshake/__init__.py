"""The WebSocket handshake: who is connecting, whether it may, and in which OCPP version.

`request` reads the HTTP request. `authentication` checks it against the charger's security profile, and `throttle`
slows down the guessing of passwords.
"""

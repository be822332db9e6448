"""Staff users and API keys: how a caller shows who they are.

A user gets a link (`one_time_links`), chooses a password (`passwords`) and signs in (`login`, `login_throttle`). A
program shows a key (`api_keys`). Either becomes a `Principal`, with a role and perhaps a limit to some sites
(`site_limits`). What a principal may do is decided in `csms.operations.permissions`.
"""

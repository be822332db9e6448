"""`RecorderResources` is now in `recorder.py`."""

from csms.sessions.recorder import RecorderResources as RecorderResources  # moved

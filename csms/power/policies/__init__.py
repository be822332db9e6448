"""How ordinary drivers share current. Each policy is a pure function."""

from csms.power.policies.deadline import deadline
from csms.power.policies.equal import equal, round_robin
from csms.power.policies.fair import fair, fair_time
from csms.power.policies.fcfs import fcfs
from csms.power.policies.forecast import forecast
from csms.power.policies.types import Car, Policy

POLICIES: dict[str, Policy] = {
    "fcfs": fcfs,
    "round-robin": round_robin,
    "equal": equal,
    "fair-time": fair_time,
    "fair": fair,
    "forecast": forecast,
    "deadline": deadline,
}

__all__ = ["POLICIES", "Car", "Policy"]

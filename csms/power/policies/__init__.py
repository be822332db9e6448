"""How ordinary drivers share current. Each policy is a pure function."""

from csms.power.policies.car import Car, Policy
from csms.power.policies.equal import equal
from csms.power.policies.fair import fair

POLICIES: dict[str, Policy] = {"fair": fair, "equal": equal}

__all__ = ["POLICIES", "Car", "Policy"]

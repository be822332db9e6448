"""How ordinary drivers share current. Each policy is a pure function."""

from csms.power.policies.equal import equal
from csms.power.policies.fair import fair
from csms.power.policies.sharing import Car, Policy

POLICIES: dict[str, Policy] = {"fair": fair, "equal": equal}

__all__ = ["POLICIES", "Car", "Policy"]

"""Sites, circuits and chargers, and the version-neutral commands to a charger.

- From the operator: `admin` has the operations, `fields` their inputs and outputs, `registration` adds chargers, and
  `lookup` finds things by name.
- To a charger: `dispatch` sends one of the `commands` over the bus to the gateway, and `targets` does so for whole
  sites. `boot_setup` configures a charger that boots. `jobs` and `files` are for firmware, logs and resets.
- From a charger: the gateway stores what it reports through `status`, and its faults through `fault_log`.

`security` has passwords and certificates, and `topics` tells the other packages of changes.
"""

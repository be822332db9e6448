"""The commands of smart charging.

- `status` and `site_check` show a site now, from its controller's snapshot.
- `history` and `reports` show its past power and fairness; `priority_log` and `priority_report` its emergency vehicles.
  They cover a `period`.
- `capabilities`, `charger_test` and `retirement` are the `csms charger` commands that need a site's controller.
- `feeders` and `needs` change what the controllers work from.
"""

"""Planning a site's load from needs that are known ahead. It is pure and deterministic, so any thread may call it.

There are two ways in. Each builds a `problem.Problem` in slots of five minutes, and gives it to a planner.

- `csms plan` passes a `request.PlanRequest` for each car to `api.plan`, and scores the result with `metrics`.
- On a live site, `tracker` says when a plan is due and gathers the `site_input`. `site_plan` plans within the circuits,
  and `tracker` gives each car its part.

The planners are `fcfs`, `rectangles` and `flatten`. They are listed in `csms.power.policies.registry`.
`flatten` first lets cars take any power (`relaxation`, solved by `max_flow`), and then `rounding` makes that a schedule
that cars can follow.

The server and the command line import `request`, `site_input` and `tracker` at their start, so those need no scipy.
"""

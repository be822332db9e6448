"""When each car will start and be ready, found by running the site's own policy ahead.

It is worked out when somebody looks, and never in a controller's step. Only `forecaster` does I/O.

- `site_scenario` turns a `ControlEngine` into a `SiteScenario`, and `arrivals` adds the cars that usually come later.
- `simulation` runs a scenario, and gives a `CarForecast` for each car. Both types are in `model`.
- `rounding` makes figures that can be shown, and `wording` a clause of them.
- `priority_gain` compares a car's forecasts with and without a paid level.
- `forecaster` keeps the results for a short time, and paces the work.
"""

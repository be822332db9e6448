"""Two providers and a few simulated chargers that go through the main job."""

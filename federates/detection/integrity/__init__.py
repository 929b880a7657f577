"""The `pmu-integrity` detector, and the tests that it is made of."""

"""Plain detectors that know no network, which any new one should beat."""

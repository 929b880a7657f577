"""Power-system models and cases: loading, dynamics, linearisation and topology."""

"""The two ways to run layers over time: a Python loop (reference), and one kernel (fused)."""

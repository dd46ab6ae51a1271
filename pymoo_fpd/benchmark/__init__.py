"""Benchmarks. Run ``python -m pymoo_fpd.benchmark --help``."""

"""Benchmarks. Run ``python -m pymoo_fpd.benchmark --help``."""

__all__: list[str] = []

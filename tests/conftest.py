import os

# Small matrices gain nothing from threads, and no test may open a window. Subprocesses inherit both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

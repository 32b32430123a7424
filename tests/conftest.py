import os

# Test files run side by side, so each process keeps to one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import os

# The matrices are small and tests run side by side, so BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import os

# The matrices are small and tests run side by side, so BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # What is loaded by now lasts to the end, so the collector need not walk it again.

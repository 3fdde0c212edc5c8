from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()

from hypothesis import settings  # noqa: E402

settings.register_profile("pkn", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("pkn")

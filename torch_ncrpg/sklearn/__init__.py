"""A scikit-learn estimator. Needs the `sklearn` extra."""

try:
    from .estimator import SparsePCA
except ModuleNotFoundError as error:
    error.add_note("torch_ncrpg.sklearn needs scikit-learn: pip install scikit-learn")
    raise

__all__ = ["SparsePCA"]

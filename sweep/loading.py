"""The examples of release 0.1.0 import `load_model` from here, and so do programs that were copied from them."""

from .request.sources.model_loading import load_model

__all__ = ["load_model"]

"""The built-in models. The file `name.py` holds the model `name`, as its attribute `model`."""

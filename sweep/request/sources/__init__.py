"""Where a request comes from: experiments, YAML files and overrides, and the file or module of its model."""

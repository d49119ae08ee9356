# The hooks run tasks.py, so they use the same tools, at the same versions, as CI.
# `language: python` is only for a `python` command, which macOS and Debian lack.
repos:
  - repo: local
    hooks:
      - id: format
        name: Format the code
        entry: python tasks.py format
        language: python
        types_or: [python, jupyter]
        pass_filenames: false
      - id: lint
        name: Check the style, the types and the rules for imports
        entry: python tasks.py lint
        language: python
        types_or: [python, jupyter, toml]
        pass_filenames: false

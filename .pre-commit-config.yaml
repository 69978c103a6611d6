# The checks of `make lint`, with the same tools and versions, which it installs into .venv.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        files: \.pyi?$|^pyproject\.toml$
        pass_filenames: false

# After `pre-commit install`, a commit must pass what CI checks, with the tools in .venv.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, pyi, jupyter, toml]
        pass_filenames: false

# The checkers are those in .venv, so that their versions are stated once, in pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: imports
        name: imports point downwards
        entry: .venv/bin/lint-imports
        language: system
        files: ^(napari_fusion/|pyproject\.toml)
        pass_filenames: false

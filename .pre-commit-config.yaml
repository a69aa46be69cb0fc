# After `make lint`, turn these on with `.venv/bin/pre-commit install`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: no-recordings
        name: no recordings
        entry: Recordings stay out of the repository.
        language: fail
        files: (?i)\.(edf|bdf|rec)$

# The hooks use the active environment, so they are the same versions that .ci/run checks with.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check --fix, language: system, types_or: [python, jupyter]}
      - {id: format, name: ruff format, entry: ruff format, language: system, types_or: [python, jupyter]}
      - {id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false}
      - {id: imports, name: import-linter, entry: lint-imports, language: system, types: [python], pass_filenames: false}

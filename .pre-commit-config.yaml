# The hooks use the tools of the active environment, so their versions are those that CI uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(cender|scripts)/.*\.py$
        pass_filenames: false
      - id: merge-conflicts
        name: no merge conflict markers
        entry: '^(<{7}|>{7}) '
        language: pygrep
        types: [text]

# `make hooks` installs these. They run the tools in .venv, so that their versions are the ones in pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        files: \.(py|ipynb)$
        exclude: ^(certdw|results)/
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        files: \.(py|ipynb)$
        exclude: ^(certdw|results)/
        require_serial: true
      - id: nbdev-clean
        name: nbdev-clean
        entry: .venv/bin/nbdev-clean
        language: system
        files: ^nbs/
        pass_filenames: false
      - id: nbdev-export
        name: nbdev-export
        entry: .venv/bin/nbdev-export
        language: system
        files: ^(nbs|certdw)/
        pass_filenames: false

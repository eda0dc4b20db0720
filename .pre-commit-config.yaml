# The checks of .ci/run, with the tools of the active environment: pip install -e ".[test,lint,docs]"
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: ruff check .
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: format
        name: format
        entry: ruff format --check .
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: manual
        name: manual
        entry: sphinx-build --quiet --fail-on-warning docs .site
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
      - id: tests
        name: tests
        entry: pytest -n auto
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
      - id: samples
        name: samples
        entry: pytest -n auto -m manual
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]

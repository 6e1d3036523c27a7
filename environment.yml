# conda env create -f environment.yml. The packages and their versions are in pyproject.toml.
name: certdw
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --editable .[dev,lab]

# conda env create -f environment.yml, from the top of the checkout. Not yet tested with conda.
name: rain
channels:
  - conda-forge
dependencies:
  - python=3.12
  - cxx-compiler
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]

# For conda users: `conda env create -f environment.yml`. The pins live in requirements.lock.
name: blpmle
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - -r requirements.lock
      - -e .

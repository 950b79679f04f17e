# For conda users: `conda env create -f environment.yml`, `conda activate blpmle`, then `make all`.
# Conda provides Python and Make. Make installs requirements.lock into .venv/, as it does elsewhere.
name: blpmle
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make

name: neural-enkf
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --requirement requirements.txt
      - --editable .

# For `snakemake --sdm conda`. The paths also hold in .snakemake/conda, where Snakemake copies this file.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement ../../requirements.txt
      - --editable ../..

"""Read ensembles from the user's files, and write analyses back into copies of them.

- `loading` reads an ensemble into one Dataset, and `outputs` writes its analysis. Start with these two.
- `protocol` chooses a file's format: `netcdf`, `zarr_stores`, `vtk`, `openfoam` or `point_tables`. The
  modules named `netcdf*`, `vtk_*` and `foam_*` serve those formats.
- `conventions` interprets the attributes of a variable, and `limits` refuses what would not fit in memory.
"""

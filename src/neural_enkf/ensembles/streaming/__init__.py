"""Ensembles that stay on disk, and are worked on member by member or block by block.

- `scratch` keeps a temporary folder of flat files.
- `stored` makes an array of such files, and `columns` caches the points of it that sensors read.
- `arrays` has the operations that work alike on such an array and on one in memory.
- `chunks` moves values between these arrays and Datasets that dask holds in chunks.
- `tasks` runs the work on each member on threads or on a dask cluster.
"""

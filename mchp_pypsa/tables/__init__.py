"""Bytes, cells and tables as people save them. Nothing here knows what a network is.

`files` decodes text within limits and writes outputs whole. `cells` parses one number, flag or
date, and `sheets` whole CSV files and workbooks. `records` reads JSON, and `netcdf` netCDF.
"""

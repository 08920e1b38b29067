"""RTS-GMLC's layout. `grid` reads the folder and `units` its plants, both through `tables`."""

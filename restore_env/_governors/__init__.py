"""Governor and turbine models, a file each. `table.py` lists them."""

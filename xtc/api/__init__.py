"""The public functions and the accessor: they check keywords and adapt each kind of array."""

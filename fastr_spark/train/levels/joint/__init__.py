"""Keys without factors, solved together: nested ones exactly, crossed ones by iteration."""

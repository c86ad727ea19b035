"""The files that users write: inventories and service descriptions."""

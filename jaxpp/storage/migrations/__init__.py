"""Reading what earlier releases wrote. This package alone may know each model by name."""

"""The numpy backend: each primitive as plain float64 array expressions. It defines the other two."""

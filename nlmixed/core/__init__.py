"""The compiled model: a design joined to its structures, as functions of one parameter vector x."""

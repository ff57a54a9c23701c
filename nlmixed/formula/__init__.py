"""Text to syntax tree, to expression graph, to derivatives, to a program for the evaluator."""

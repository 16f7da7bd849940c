"""The bus analyser."""

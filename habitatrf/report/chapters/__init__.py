"""The chapters of the pages, one module for each stage or command."""

"""Tables, plots, files and exports."""

"""From what a user gives to `load` to one flat SBML document."""

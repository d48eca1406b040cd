"""From a source to a network. Only this package sees libsbml and antimony. docs/sbml.md has the rules."""
